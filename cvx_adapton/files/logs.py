"""Measured logs: choosing columns, and reading time."""

import re
import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .._checks import Array, unknown
from .._errors import AdaptOnWarning, InputError
from .tables import Table, read_table
from .text import PathLike

Column = int | str
_TIME_NAME = re.compile(
    r"(t|time|times|timestamp|time stamp|date|datetime|date.time|zeit|temps|tiempo|seconds|secs)(_(m?s|sec|min|h))?"
)


@dataclass(frozen=True, eq=False)
class Log:
    """The chosen columns of a log. NaN marks a gap."""

    y: Array
    u: Array
    dt: float | None
    """The typical step of the time column, in its units (seconds for dates); None without one."""
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    time: str | None = None
    """The name of the column that was taken as time; None if none was."""
    lines: Array = field(default_factory=lambda: np.zeros(0, int))
    """For each row, its line or spreadsheet row in the file, from 1; 0 for a row put in at a jump in time."""


def read_log(
    path: PathLike,
    *,
    inputs: Column | Sequence[Column],
    outputs: Column | Sequence[Column],
    time: Column | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Log:
    """Read a CSV, TSV or blank-separated log.

    Parameters
    ----------
    inputs, outputs
        Columns by name, or by number from 0. One string may list several, with commas.
    time
        The time column. By default it is one that is named like time, holds dates, or comes first and rises in
        even steps. Where it jumps, a row of NaN is put in, so that no window spans the jump.
    decimal, encoding
        The decimal mark and the text encoding, where the file leaves them in doubt.
    """
    table = read_table(path, decimal, encoding)
    chosen_inputs, chosen_outputs = _columns(table, inputs), _columns(table, outputs)
    chosen = chosen_outputs + chosen_inputs
    if len(set(chosen)) < len(chosen):
        raise InputError(f"Column {table.names[max(chosen, key=chosen.count)]!r} is chosen twice. Choose it once.")
    rows = np.column_stack([table.numbers(column) for column in chosen])
    clock = _find_clock(table, chosen) if time is None else _columns(table, time)[0]
    dt, lines = None, np.array([table.line(row) for row in range(len(rows))])
    if clock is not None:
        dt, jumps = _sample_time(table, clock)
        rows, lines = np.insert(rows, jumps, np.nan, axis=0), np.insert(lines, jumps, 0)
    y, u = np.split(rows, [len(chosen_outputs)], axis=1)
    y_names, u_names = (tuple(table.names[column] for column in group) for group in (chosen_outputs, chosen_inputs))
    return Log(y, u, dt, y_names, u_names, None if clock is None else table.names[clock], lines)


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _bare(name: str) -> str:
    """Without its unit in brackets."""
    return re.sub(r"\s*[(\[].*[)\]]$", "", _plain(name))


def _columns(table: Table, wanted: Column | Sequence[Column]) -> list[int]:
    if isinstance(wanted, str):
        wanted = [wanted] if wanted.strip() in table.names else wanted.split(",")
    found = [_column(table, one) for one in ([wanted] if isinstance(wanted, int | np.integer) else wanted)]
    if not found:
        raise InputError("No column is chosen. Give names, or numbers from 0.")
    return found


def _column(table: Table, wanted: Column) -> int:
    name = str(wanted).strip()
    if re.fullmatch(r"-?\d+", name):
        if not 0 <= int(name) < len(table.names):
            raise InputError(f"There is no column {name}: {table.path} has columns 0 to {len(table.names) - 1}.")
        return int(name)
    for form in (str, _plain, _bare):
        matches = [
            index for index, known in enumerate(table.names) if form(known) == (name if form is str else _plain(name))
        ]
        if len(matches) > 1:
            raise InputError(f"Columns {matches} of {table.path} are all called {name!r}. Choose by number.")
        if matches:
            return matches[0]
    raise InputError(f"{table.path}: {unknown('column', name, table.names)} Numbers from 0 work too.")


def _find_clock(table: Table, chosen: list[int]) -> int | None:
    others = [column for column in range(len(table.names)) if column not in chosen]
    dated = [column for column in others if table.holds_dates(column)]
    if dated:  # of a date column and a time-of-day column, the one that changes most
        return max(dated, key=lambda column: table.cells(column)[:1000].nunique())
    for column in others:
        named = _TIME_NAME.fullmatch(_bare(table.names[column]))
        if named and _bare(table.names[column]) != "t":
            return column
        if named or (column == 0 and not table.has_header):
            try:
                steps = np.diff(table.numbers(column))
            except InputError:
                continue
            if len(steps) and (steps > 0).all() and np.mean(np.abs(steps / np.median(steps) - 1) < 0.2) > 0.9:
                return column
    return None


def _seconds(table: Table, column: int) -> Array:
    """Dates as seconds. Of day-first and month-first readings, the one whose steps are even is taken."""
    cells = table.cells(column).str.replace(r"(?<=:\d\d),(?=\d)", ".", regex=True)
    first = cells[cells != ""].iloc[0]
    if re.fullmatch(r"\d+:\d\d(:\d\d)?(\.\d+)?", first):
        spans = pd.to_timedelta(cells + ":00" * (first.count(":") == 1), errors="coerce")
        seconds = spans.dt.total_seconds().to_numpy()
        readings = [seconds + 86_400 * np.cumsum(np.diff(seconds, prepend=seconds[0]) < -43_200)]  # midnight
    else:
        readings = []
        for dayfirst in (False,) if re.match(r"\d{4}", first) else (False, True):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # pandas' remarks on the guesses made here
                dates = pd.to_datetime(cells, dayfirst=dayfirst, errors="coerce", utc=True)
                if (dates.isna() & (cells != "")).any():
                    dates = pd.to_datetime(cells, dayfirst=dayfirst, errors="coerce", utc=True, format="mixed")
            readings.append((dates - dates.min()).dt.total_seconds().to_numpy())

    def faults(reading: Array) -> tuple[int, int]:
        steps = np.diff(reading[~np.isnan(reading)])
        return int(np.isnan(reading).sum()), int(
            np.sum(np.abs(steps - np.median(steps)) > np.abs(np.median(steps)) / 4)
        ) if len(steps) else 0

    readings.sort(key=faults)
    if (
        len(readings) == 2
        and faults(readings[0]) == faults(readings[1])
        and not np.allclose(readings[0], readings[1], equal_nan=True)
    ):
        raise table.error(0, column, "could be day-first or month-first. Write dates as year-month-day")
    unread = np.flatnonzero(np.isnan(readings[0]) & (cells != "").to_numpy())
    if len(unread):
        raise table.error(int(unread[0]), column, "is not a date or a time. Correct it")
    return readings[0]


def _sample_time(table: Table, column: int) -> tuple[float | None, Array]:
    """The typical step, and the rows before which time jumps."""
    times = _seconds(table, column) if table.holds_dates(column) else table.numbers(column)
    rows = np.flatnonzero(~np.isnan(times))
    steps, name = np.diff(times[rows]) / np.diff(rows), f"Time column {table.names[column]!r}"
    typical = float(np.median(steps)) if len(steps) else 0.0
    if typical < 0:
        raise InputError(f"{name} of {table.path} runs backwards. Sort the rows from oldest to newest.")
    if typical == 0 or np.mean(steps == 0) > 0.05:
        warnings.warn(f"{name} is too coarse to give the sample time. Give dt yourself.", AdaptOnWarning, stacklevel=3)
        return None, rows[:0]
    jumps = (steps > 1.5 * typical) | (steps <= 0)
    if jumps.any():
        where = table.line(int(rows[1:][jumps][0]))
        message = f"{name} jumps {jumps.sum()} times, first at line {where}. Each jump is treated as a gap."
        warnings.warn(message, AdaptOnWarning, stacklevel=3)
    dt = float(steps[~jumps].mean())
    if (jitter := float(np.abs(steps[~jumps] / dt - 1).max())) > 0.01:
        message = f"{name} has jitter of up to {jitter:.0%} of a step. The rows are taken as evenly spaced."
        warnings.warn(message, AdaptOnWarning, stacklevel=3)
    return float(f"{dt:.6g}"), rows[1:][jumps]
