"""Last rows that look like samples and are none: one that was cut short, and totals."""

import re

import numpy as np

from .._checks import Array
from .cells import NUMBER, STAMP, kind
from .tables import FEW_ROWS, SAMPLE, Table, counted

_RARE = 0.05  # the share of numbers as short as the last, below which it may have been cut
_ENOUGH_DIGITS = 6  # a number that is cut after so many is still right
_MOST_SUMMARIES = 6  # rows at the end in which a sum or a mean is looked for
_MEAN_ERROR = 0.02  # standard deviations: a mean that is rounded by more could be any sample


def is_cut_short(table: Table, notes: list[str]) -> bool:
    """Whether the file stops inside a value: it has no last line end, and the value is shorter than any above it."""
    if table.open_column is None:
        return False
    *above, last = table.cells[table.open_column].iloc[-SAMPLE:].str.strip()
    lengths = [_length(cell) for cell in above if kind(cell) in (NUMBER, STAMP)]
    if len(lengths) < FEW_ROWS or not re.match(r"[-+.\d]", last):
        return False
    share = np.mean([length <= _length(last) for length in lengths]) if re.search(r"\d", last) else 0
    about = table.about(len(table.lines) - 1, table.open_column)
    if share == 0:
        notes.append(f"Skipped the last line, which seems cut short ({about}).")
    elif share < _RARE:
        notes.append(f"The last line may be cut short ({about}). If it is, remove it.")
    return bool(share == 0)


def _length(cell: str) -> tuple[int, int]:
    """How far a value got: its number of parts, such as fraction and exponent, and the digits of the last."""
    parts = re.split(r"[^\d]+", cell.lstrip("+-−"))
    return len(parts), min(len(parts[-1]), _ENOUGH_DIGITS)


def rows_before_totals(columns: Array, lines: Array, notes: list[str]) -> int:
    """The number of rows above the first that holds their sums or their means."""
    for end in range(max(len(columns) - _MOST_SUMMARIES, FEW_ROWS), len(columns)):
        filled = [(column[:end], float(column[end])) for column in columns.T if not np.isnan(column[end])]
        is_new = not np.array_equal(columns[end], columns[end - 1], equal_nan=True)
        if is_new and len(filled) > 1 and all(_sums_up(above[~np.isnan(above)], value) for above, value in filled):
            rows = counted(len(columns) - end, "row")
            notes.append(f"Skipped {rows} from line {lines[end]}, which holds the sums or means of those above.")
            return end
    return len(columns)


def _sums_up(above: Array, value: float) -> bool:
    if not len(above):
        return False
    decimals = len(np.format_float_positional(value).partition(".")[2])
    rounding = max(10.0**-decimals / 2, 1e-9 * abs(value))
    is_mean = abs(value - above.mean()) <= min(rounding, _MEAN_ERROR * above.std() + 1e-9 * abs(value))
    is_beyond = not above.min() <= value <= above.max()  # then it is no sample, and may be rounded coarsely
    return is_mean or abs(value - above.sum()) <= (rounding if is_beyond else min(rounding, _MEAN_ERROR * above.std()))
