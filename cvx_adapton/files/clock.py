"""Which column of a log is time, judged by its name and by what it does."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from .._checks import Array
from .._errors import InputError
from . import stamps
from .spacing import JUMP
from .tables import Table, spread
from .timenames import (
    SECONDS_IN,
    is_counter_name,
    is_date_name,
    is_only_time,
    is_signal_name,
    is_time_name,
    speaks_of_time,
    time_unit,
)

_MOSTLY = 0.9  # the share of steps that must behave; the others may be jumps
_EVEN = 0.2  # how far such a step may be from the usual one
_SERIAL_DAYS = ((25_569, 73_051), (719_529, 767_011))  # 1970 to 2100, as spreadsheets and as MATLAB count days
_UNIX_SECONDS = (1e9, 4e9)  # 2001 to 2096
_LOGGING_STEPS = (
    0.1,
    0.2,
    0.25,
    0.5,
    1,
    2,
    3,
    4,
    5,
    6,
    10,
    12,
    15,
    20,
    30,
    60,
    120,
    180,
    300,
    600,
    900,
    1_200,
    1_800,
    3_600,
)  # seconds
_SAME_STEP = 0.01  # allows for the rounding of serial dates in a short log
_SERIAL_ROUNDING = 0.9  # seconds: the fifth decimal of a day


@dataclass(frozen=True, eq=False)
class Clock:
    column: int
    times: Array
    notes: list[str] = field(default_factory=list)
    only_counts: bool = False
    """The column numbers the samples: it shows their order and lost ones, but not the sample time."""

    @property
    def steps(self) -> Array:
        rows = np.flatnonzero(~np.isnan(self.times))
        return np.diff(self.times[rows]) / np.diff(rows)

    @property
    def advances(self) -> bool:
        steps = self.steps
        return len(steps) > 0 and max(np.mean(steps > 0), np.mean(steps < 0)) > _MOSTLY

    @property
    def is_even(self) -> bool:
        steps = self.steps
        return self.advances and np.mean(np.abs(steps / np.median(steps) - 1) < _EVEN) > _MOSTLY


def read_clock(table: Table, column: int) -> Clock:
    """Dates and durations give seconds, and numbers stay in their own unit."""
    notes: list[str] = []
    if stamps.holds_dates(table, column):
        return Clock(column, stamps.dates(table, column, notes), notes)
    if stamps.holds_durations(table, column):
        return Clock(column, stamps.durations(table, column, notes), notes)
    return _with_unit(table, Clock(column, table.numbers(column, notes), notes))


def find_clock(table: Table, columns: list[int], notes: list[str]) -> Clock | None:
    """The likeliest of the columns to be time. One that is passed over, though it might be, is added to ``notes``."""
    dated = [column for column in columns if stamps.holds_dates(table, column)]
    dated.sort(key=lambda column: -len(set(spread(table.cells[column].to_numpy()))))  # time of day before date
    certain = dated + [column for column in columns if is_only_time(table.name(column)) and column not in dated]
    others = [column for column in columns if column not in certain]
    likely = [
        column for column in others if _is_named_like_time(table, column) or stamps.holds_durations(table, column)
    ]
    for column in certain + likely:
        clock = _try_clock(table, column)
        if clock and (clock.advances if column in certain else _behaves_as_named(table, clock)):
            return clock
    if certain:  # too coarse or unreadable, which the user is told
        return read_clock(table, certain[0])
    return _unnamed_clock(table, [column for column in others if _may_be_even(table, column)], notes)


def _try_clock(table: Table, column: int) -> Clock | None:
    try:
        return read_clock(table, column)
    except InputError:
        return None


def _is_named_like_time(table: Table, column: int) -> bool:
    """By its name, or by a unit or a name in another row of the header."""
    name, *others = table.labels(column) or [""]
    return is_time_name(name) or (not is_signal_name(name) and any(map(is_time_name, others)))


def _behaves_as_named(table: Table, clock: Clock) -> bool:
    """``T`` must rise evenly, as a temperature seldom does; ``elapsed time`` need only advance."""
    return clock.is_even or (clock.advances and speaks_of_time(table.name(clock.column)))


def _may_be_even(table: Table, column: int) -> bool:
    """A quick look at a few rows, which spares reading every signal."""
    few = replace(table, cells=table.cells[[column]].iloc[spread(np.arange(len(table.lines)))].reset_index(drop=True))
    try:
        values = few.numbers(column, [])
    except InputError:
        return False
    return np.isfinite(values).mean() > 1 / 2 and Clock(column, values).advances


def _unnamed_clock(table: Table, columns: list[int], notes: list[str]) -> Clock | None:
    """A column that moves in even steps is time if it stands first, counters aside, and has no other thing's name."""
    even = [clock for column in columns if (clock := _try_clock(table, column)) and clock.is_even]
    counters = {clock.column: clock for clock in even if _counts(table, clock)}
    first = next(column for column in range(table.first, table.width + 1) if column not in counters)
    for clock in even:
        name, is_nameless = table.name(clock.column), _is_nameless(table, clock.column)
        if clock.column in counters or (not is_nameless and any(map(is_signal_name, table.labels(clock.column)))):
            continue
        if is_nameless and clock.column == table.first:
            return clock
        if clock.column == first or (is_nameless and clock.column == table.width - 1):
            doubt = f"Column {name!r} is taken as time, because it moves in even steps. If it is not, give dt yourself."
            return replace(clock, notes=[doubt, *clock.notes])
        notes.append(f"Column {name!r} moves in even steps, but is not taken as time. If it is, give it as time.")
    counter = counters.get(table.first)
    if counter and not table.headers:  # without names, whole seconds cannot be told from a count
        return counter
    return counter and Clock(counter.column, counter.times, only_counts=True)


def _counts(table: Table, clock: Clock) -> bool:
    """Whether a column has whole numbers that go in ones, or are named as a count."""
    in_ones = abs(np.median(clock.steps)) == 1
    return not np.nansum(clock.times % 1) and (in_ones or is_counter_name(table.name(clock.column)))


def _is_nameless(table: Table, column: int) -> bool:
    """Whether a column has only a number, such as ``2`` or ``data[2]``."""
    return bool(re.fullmatch(r"\d+|.*\[\d+\]", table.name(column)))


def _with_unit(table: Table, clock: Clock) -> Clock:
    """Turn serial dates into seconds, and tell of any other unit than seconds."""
    name, labels = table.name(clock.column), table.labels(clock.column)
    unit = next(filter(None, map(time_unit, labels)), None)
    start = np.nanmin(clock.times)
    if not unit and any(low <= start <= high for low, high in _SERIAL_DAYS):
        is_named = any(map(is_date_name, labels))
        if (seconds := _serial_seconds(clock, is_named=is_named)) is not None:
            doubt = f"Time column {name!r} is read as serial dates, in days. If it is not, put its unit in its name."
            return Clock(clock.column, seconds, clock.notes + [doubt] * (not is_named))
    for small in ("ms", "μs", "ns"):
        if not unit and _UNIX_SECONDS[0] <= start * SECONDS_IN[small] <= _UNIX_SECONDS[1]:
            unit = small
    if unit and SECONDS_IN[unit] != 1:
        clock.notes.append(f"Time column {name!r} is in {unit}, so dt is in {unit} too, and not in seconds.")
    return clock


def _serial_seconds(clock: Clock, *, is_named: bool) -> Array | None:
    """The times in seconds, if their step makes more sense as a part of a day than as a number of seconds."""
    steps = np.abs(clock.steps)
    if not steps.any():
        return None
    days = steps[steps <= JUMP * np.quantile(steps[steps > 0], _MOSTLY)].mean()
    step, seconds = days * stamps.DAY, (clock.times - np.nanmin(clock.times)) * stamps.DAY
    for usual in _LOGGING_STEPS:
        if abs(step / usual - 1) < _SAME_STEP:  # undo the rounding of the file's last decimal, but not real jitter
            even = np.round(seconds / usual) * usual
            return even if np.nanmax(np.abs(even - seconds)) < min(_SERIAL_ROUNDING, usual / 4) else seconds
    is_round = np.isclose(days, float(f"{days:.2g}"), rtol=1e-5, atol=0)
    return seconds if (not is_round and step < 1) or (is_named and days == 1) else None
