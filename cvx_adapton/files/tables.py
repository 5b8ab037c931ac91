"""Finding the table in a text file: its separator, header, units row and decimal mark. pandas reads the cells."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._checks import Array, choice
from .._errors import InputError
from .text import PathLike, decode, read_bytes

MOST_BYTES = 2**30
MOST_COLUMNS = 2_000
_SAMPLE = 400  # lines from which the layout is judged
_COMMENT = ("#", "%", "//")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|DIV/0!|VALUE!|REF!|NUM!|NULL!|NAME\?)")  # starts like a comment
_NUMBER = re.compile(r"[+\-−]?(\d[\d.,' \u00a0\u202f]*|[.,]\d+)([eEdD][+\-−]?\d+)?")
_DATE = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T,].*)?|\d+:\d\d.*"
    r"|\d{1,2}[- ][A-Za-z]{3,9}[- ]\d{2,4}.*|[A-Za-z]{3,9} \d{1,2},? \d{4}.*"
)
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-%1]?|[mkµuMcd]?(s|V|A|W|m|g|N|Pa|Hz|J|K|l|L|bar)"
    r"|sec|min|h|deg.*|°.*|rad|rpm|C|F|psi|volts?|units?|.*/.*"
)
_GAPS = ("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "?")


@dataclass(frozen=True, eq=False)
class Table:
    path: PathLike
    names: list[str]
    has_header: bool
    _cells: pd.DataFrame
    _lines: Array
    _decimal: str | None

    def line(self, row: int) -> int:
        return int(self._lines[row])

    def cells(self, column: int) -> pd.Series:
        return self._cells[column].str.strip()

    def holds_dates(self, column: int) -> bool:
        first = [cell for cell in self._cells[column][:20].str.strip() if cell]
        return bool(first) and bool(_DATE.fullmatch(first[0]))

    def error(self, row: int, column: int, problem: str) -> InputError:
        cell = self._cells[column].iloc[row].strip()
        return InputError(
            f"{self.path}, line {self.line(row)}, column {self.names[column]!r}: {cell[:40]!r} {problem}."
        )

    def numbers(self, column: int) -> Array:
        """The column as floats, with NaN for gaps."""
        cells = self._cells[column]
        if self._decimal != ",":
            try:
                values = cells.to_numpy(dtype=object).astype(float)
                if not np.isinf(values).any():
                    return values
            except ValueError:
                pass
        cells = self.cells(column).str.replace("−", "-").str.replace(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", regex=True)
        if self._decimal is None and (doubtful := cells.str.contains(",")).any():
            problem = "may have a decimal comma or a thousands separator. Give the decimal mark"
            raise self.error(int(doubtful.argmax()), column, problem)
        group = r"[.' \u00a0\u202f]" if self._decimal == "," else r"[,' \u00a0\u202f]"
        grouped = cells.str.fullmatch(rf"[+-]?[1-9]\d{{0,2}}({group}\d{{3}})+([{self._decimal or '.'}]\d*)?")
        cells = cells.where(~grouped, cells.str.replace(group, "", regex=True))
        if self._decimal == ",":
            cells = cells.str.replace(".", "!").str.replace(",", ".")  # a stray point must not pass
        gap = cells.str.lower().isin(_GAPS).to_numpy()
        wrong = np.flatnonzero(~np.isfinite(pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float)) & ~gap)
        if len(wrong):
            problem = "is text, or not a finite number like the others. Correct it, or empty the cell to mark a gap"
            raise self.error(int(wrong[0]), column, problem)
        return np.where(gap, "nan", cells.to_numpy(dtype=object)).astype(float)


def _split(line: str, separator: str) -> list[str]:
    """The cells of a line, without empty ones at its end."""
    if separator == " ":
        line = " ".join(line.split())
    try:
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:
        return [line]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _DATE.fullmatch(cell))


def _separator(lines: list[str]) -> str:
    """The first of tab, semicolon, bar and comma that most lines with digits have; else blanks."""
    data = [line.strip(" ") for line in lines if re.search(r"\d", line)][-100:]
    for separator in "\t;|,":
        if sum(len(_split(line, separator)) > 1 for line in data) > len(data) / 2:
            cells = [cell for line in data for cell in _split(line, separator)]
            # "1,5 2,5" has decimal commas between blanks, and "1 2<tab>3" mixes its blanks.
            blanks = sum(bool(re.fullmatch(r"[-+\d.eE]+( +[-+\d.eE]+)+|\S+\t.*", cell)) for cell in cells)
            if separator in ";|" or blanks < len(data) / 2:
                return separator
    return " "


def _decimal_mark(rows: list[list[str]], separator: str) -> str | None:
    """The mark that the cells show; None if their commas could as well separate thousands."""
    cells = [cell for row in rows for cell in row if _NUMBER.fullmatch(cell) and not _DATE.fullmatch(cell)]

    def telling(mark: str) -> int:
        last = [cell for cell in cells if re.sub(r"[^.,]", "", cell).endswith(mark)]
        return sum(not re.fullmatch(rf"[+\-−]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+", cell) for cell in last)

    if telling(",") > telling("."):
        return ","
    if telling(".") or not any("," in cell for cell in cells):
        return "."
    return "," if separator == ";" else None


def read_table(path: PathLike, decimal: str | None = None, encoding: str | None = None) -> Table:
    lines = decode(read_bytes(path, MOST_BYTES), path, encoding).split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0], flags=re.IGNORECASE)  # Excel's hint

    def is_content(line: str) -> bool:
        text = line.lstrip()
        return bool(text) and (not text.startswith(_COMMENT) or bool(_SPREADSHEET_ERROR.match(text)))

    kept = [number for number, line in enumerate(lines) if is_content(line)][bool(declared) :]
    separator = declared[1] if declared else _separator([lines[number] for number in kept[:_SAMPLE]])
    sample = [_split(lines[number], separator) for number in kept[:_SAMPLE]]
    values = [sum(map(_is_value, row)) for row in sample]
    widths = Counter(len(row) for row, found in zip(sample, values, strict=True) if found > 1)
    if not widths:
        raise InputError(f"{path} has no rows with two or more numbers. Save it as CSV, TSV or blank-separated text.")
    usual = Counter(found for found in values if found > 1).most_common(1)[0][0]

    def is_data(index: int) -> bool:
        """As many values as is usual; or fewer, with gaps, or with one stray word that will be reported."""
        row, found = sample[index], values[index]
        gaps = sum(cell.lower() in _GAPS for cell in row)
        whole = len(row) == widths.most_common(1)[0][0]
        follows = index > 0 and len(sample[index - 1]) == len(row)  # or "time,1,2" would be data
        if found >= usual:
            return whole or found == len(row)
        return found > 0 and (
            (found + gaps == len(row) and (whole or lines[kept[index]].count(separator) >= usual - 1 > 0))
            or (whole and (follows or _is_value(row[0])) and found + gaps == usual - 1)
        )

    first = next(index for index in range(len(sample)) if is_data(index) or index == len(sample) - 1)
    width = max(
        size for size, rows in widths.items() if rows > widths.total() / 10 or size == widths.most_common(1)[0][0]
    )
    if width > MOST_COLUMNS:
        raise InputError(
            f"{path} has {width:,} columns, above the limit of {MOST_COLUMNS:,}. "
            "Is it transposed? Time must run down the rows."
        )
    names = _header(lines[: kept[first]], separator, width)
    if (
        names is None
        and first + 1 < len(sample)
        and sample[first] in ([str(i) for i in range(width)], ["", *map(str, range(width - 1))])
    ):
        names, first = sample[first], first + 1  # pandas' default header
    joined = separator == " " and len(sample[first]) > 1 and all(_DATE.fullmatch(cell) for cell in sample[first][:2])
    width = max(width, len(names or ()))
    mark = choice(decimal, "decimal mark", ".,") if decimal else _decimal_mark(sample[first:], separator)
    cells, numbers = _body(path, lines, kept[first:], separator, width)
    if joined and (short := _header(lines[: kept[first]], separator, width - 1)) and len(short) < width:
        cells[1], names = cells[0] + " " + cells[1], short  # a date and a time under one name
        cells, width = cells.iloc[:, 1:].set_axis(range(width - 1), axis=1), width - 1
    labels = [name or str(index) for index, name in enumerate((names or []) + [""] * (width - len(names or ())))]
    return Table(path, labels, names is not None, cells, numbers, mark)


def _header(above: list[str], separator: str, width: int) -> list[str] | None:
    """Of the full-width lines just above the data, the one with the names; those below it are units."""
    block: list[list[str]] = []
    for line in reversed([line.strip(" ") for line in above if line.strip(f" \t{separator}")]):
        commented = line.startswith(_COMMENT)
        text = line.lstrip("#%/ ") if commented else line
        row = _split(text, separator)
        if separator == " " and len(row) != width:  # names with units, or with blanks of their own
            options = re.findall(r"\S+(?: ?[(\[].*?[)\]])?", text), re.split(r"\s{2,}|\t", text)
            row = next((option for option in options if len(option) == width), row)
        fits = len(row) == width or (
            separator != " " and not commented and text.count(separator) >= width - 1 and sum(map(bool, row)) > 1
        )
        if (
            fits
            and not (block and (commented or separator == " ") and not _are_units(block[0]))
            and re.search(r"[^\W\d]", text)
        ):
            block.insert(0, row)
        elif block and not _are_units(block[0]):
            break
    if len(block) > 1 and not _are_units(block[-1]) and len(block[0]) != width:
        return block[-1]
    return next((row for row in reversed(block) if not _are_units(row)), block[0] if block else None)


def _are_units(row: list[str]) -> bool:
    return sum(bool(_UNIT.fullmatch(cell)) for cell in row) > len(row) / 2


def _body(path: PathLike, lines: list[str], kept: list[int], separator: str, width: int) -> tuple[pd.DataFrame, Array]:
    """The data's cells as text, and each row's line number."""
    rows, numbers, padding = [], [], f" \t{separator}"
    for number in kept:
        line = lines[number]
        row = line.rstrip(padding)
        if not row.strip('"' + padding):  # an empty row of a spreadsheet
            continue
        if separator == " ":
            row = line = " ".join(row.split())
        quoted = '"' in row
        cells = len(_split(row, separator)) if quoted else row.count(separator) + 1
        # With blanks as separators, a missing cell shifts the others and cannot be placed.
        if cells > width or (cells < width and line.count(separator) < width - 1) or row.count('"') % 2:
            raise InputError(
                f"{path}, line {number + 1}: {line.strip()[:40]!r} does not have the {width} cells of the other rows. "
                "Correct or remove it; a gap is an empty cell or NaN, and a comment starts with #."
            )
        rows.append(row)
        numbers.append(number + 1)
    text = io.StringIO("\n".join(rows))
    table = pd.read_csv(
        text,
        sep=separator,
        names=range(width + 1),
        header=None,
        index_col=False,
        dtype=object,
        na_filter=False,
        skipinitialspace=True,
        usecols=None,
    )
    return table.iloc[:, :width], np.array(numbers)
