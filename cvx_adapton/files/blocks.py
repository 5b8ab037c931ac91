"""Finding blocks of data by their shape: many lines with values in the same columns."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from .._checks import Array
from .cells import EMPTY, GAP, NUMBER, STAMP, VALUES, WORD
from .headers import are_same, find_headers, is_plainly_names, share_a_name
from .lines import BLANK, COMMENT, Lines

COMMON = 0.1  # the share of rows from which a form is a habit of the file, and no accident
_MOST_SHAPES = 3  # tried in one file: the data, and a table of settings on each side
_STRAY_ROWS = 3  # so few, with text between them and the data, are settings or a summary


@dataclass(frozen=True)
class Shape:
    cells: int
    """The usual number of cells in a row, with empty ones at its end."""
    reach: int
    """The number of cells up to the last that commonly has a value."""
    core: tuple[int, ...]
    """The columns that mostly have values."""
    leads: str
    """The kinds of value in the first of those."""


@dataclass(frozen=True, eq=False)
class Block:
    shape: Shape
    headers: list[list[str]]
    runs: list[Array] = field(default_factory=list)
    """The lines of the samples, from 0. Something was skipped between one run and the next."""

    @property
    def rows(self) -> Array:
        return np.concatenate(self.runs)


def value_end(pattern: str) -> int:
    """The number of cells up to the last value."""
    return len(pattern.rstrip(WORD + GAP + EMPTY + COMMENT))


def find_blocks(lines: Lines) -> Iterator[Block]:
    """The blocks of the commonest shape, longest first; then those of other shapes."""
    counts = np.bincount(lines.codes)
    counts[[sum(map(pattern.count, VALUES)) < 2 for pattern in lines.patterns]] = 0
    for _ in range(_MOST_SHAPES):
        if not counts.any():
            return
        shape = _usual_shape(lines.patterns, counts)
        fits = _fitting(lines, shape)
        sure = fits & np.array([_is_sample(pattern, shape) for pattern in lines.patterns])
        blocks = _gather(lines, shape, _runs(lines, shape, sure[lines.codes], fits[lines.codes]))
        yield from sorted(blocks, key=lambda block: -sum(map(len, block.runs)))
        counts[fits] = 0


def _usual_shape(patterns: list[str], counts: Array) -> Shape:
    sizes = np.array([len(pattern) for pattern in patterns])
    cells = int(np.bincount(sizes, counts).argmax())
    usual = np.flatnonzero((sizes == cells) & (counts > 0))
    kinds = np.array([patterns[code] for code in usual], dtype=bytes).view(np.uint8).reshape(-1, cells)
    share = {kind: counts[usual] @ (kinds == ord(kind)) / counts[usual].sum() for kind in (NUMBER, STAMP)}
    filled = share[NUMBER] + share[STAMP]
    core = np.flatnonzero(filled > filled.max() / 2)
    leads = "".join(kind for kind in VALUES if share[kind][core[0]] > COMMON * filled[core[0]])
    return Shape(cells, int(np.flatnonzero(filled > COMMON * filled.max())[-1]) + 1, tuple(core.tolist()), leads)


def _fitting(lines: Lines, shape: Shape) -> Array:
    """Which patterns have the right number of cells."""
    sizes = np.array([len(pattern) for pattern in lines.patterns])
    ends = np.array([value_end(pattern) for pattern in lines.patterns])
    fits = (sizes == shape.cells) | ((sizes >= shape.reach) & (ends <= shape.reach))
    # Rows of another length belong to the block if they are mixed in with it: a slow last column makes such rows.
    usual = np.flatnonzero((fits & (ends > 0))[lines.codes])
    inside = np.bincount(sizes[lines.codes[usual[0] : usual[-1]]], minlength=sizes.max() + 1)[sizes]
    mixed = inside >= np.bincount(sizes[lines.codes])[sizes] / 2
    may_be_short = (inside > COMMON * len(usual)) & (lines.separator != " ")  # blanks do not show which cell is missing
    return fits | (mixed & (ends > 0) & ((sizes > shape.cells) | may_be_short))


def _is_sample(pattern: str, shape: Shape) -> bool:
    """Whether a row starts as samples do, or has only gaps where it has no values. Labelled rows do neither."""
    core = [pattern[column] for column in shape.core if column < len(pattern)]
    if not core or core[0] in shape.leads:
        return bool(core)
    if value_end(pattern) > shape.core[0]:
        return core[0] in GAP + EMPTY and WORD not in core
    return GAP in core and WORD not in pattern


def _runs(lines: Lines, shape: Shape, sure: Array, fits: Array) -> Iterator[tuple[range, Array]]:
    """Each unbroken run of samples, after the lines between it and the run before."""
    content = np.flatnonzero(np.array([pattern != BLANK for pattern in lines.patterns])[lines.codes])
    has_value = np.array([value_end(pattern) > 0 for pattern in lines.patterns])[lines.codes]
    taken = sure.copy()
    taken[: np.argmax(sure & has_value)] = False  # "-,-,-" is a row of units
    places = np.flatnonzero(taken[content])
    for at in np.flatnonzero(np.diff(places) > 1):  # amid samples, a row that starts with a word may be one too
        between = content[places[at] + 1 : places[at + 1]]
        taken[between] = all(fits[line] and _is_spoilt_sample(lines, line, shape) for line in between)
    places = np.flatnonzero(taken[content])
    runs = np.split(content[places], np.flatnonzero(np.diff(places) > 1) + 1) if len(places) else []
    for before, run in pairwise([np.array([-1]), *runs]):
        yield range(before[-1] + 1, run[0]), run


def _is_spoilt_sample(lines: Lines, line: int, shape: Shape) -> bool:
    """Whether a row has values, or the same word in each column of values."""
    cells = lines.cells(line)
    is_repeated = len(cells) > shape.core[-1] and len({cells[column] for column in shape.core}) == 1
    return is_repeated or value_end(lines.pattern(line)) > shape.core[0]


def _gather(lines: Lines, shape: Shape, runs: Iterator[tuple[range, Array]]) -> list[Block]:
    """Runs under the same names make one block."""
    sections: list[tuple[list[list[str]], list[list[Array]]]] = []
    widths = range(shape.reach - _shares_a_name(lines, shape), shape.cells + 1)
    for above, run in runs:
        only_comments = all(lines.pattern(line) in (BLANK, COMMENT) for line in above)
        headers = find_headers(lines, above, widths)
        current = sections[-1][0] if sections else []
        is_new = share_a_name(headers, current) or (not only_comments and any(map(is_plainly_names, headers)))
        if is_new or not sections:
            sections.append((headers, [[run]]))
        elif only_comments:
            sections[-1][1][-1].append(run)
        else:
            sections[-1][1].append([run])
    blocks: dict[int, Block] = {}
    for number, (headers, parts) in enumerate(sections):
        same = next((key for key, block in blocks.items() if are_same(block.headers, headers)), number)
        block = blocks.setdefault(same, Block(shape, headers))
        block.runs.extend(_without_strays([np.concatenate(part) for part in parts], headed=bool(headers)))
    return list(blocks.values())


def _shares_a_name(lines: Lines, shape: Shape) -> bool:
    """Whether the rows may start with a date and a time that the header counts as one."""
    return lines.separator == " " and shape.core[:2] == (0, 1) and shape.leads == STAMP


def _without_strays(runs: list[Array], *, headed: bool) -> list[Array]:
    long = [k for k, run in enumerate(runs) if len(run) > _STRAY_ROWS]
    return runs[0 if headed else long[0] : long[-1] + 1] if long else runs
