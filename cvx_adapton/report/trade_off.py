"""A trade-off curve, with the user's own controllers beside it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._checks import Array
from .style import COLOURS, WIDE_RANGE, given_or_new, literal

MARKERS = "sD^vP*X"


def draw(
    ax: Any, bounds: Array, costs: Array, labels: tuple[str, str], marks: Mapping[str, tuple[float, float]]
) -> Any:
    ax = given_or_new(ax)
    ax.plot(bounds, costs, ".-", label="the best in the set")
    for index, (name, point) in enumerate(marks.items()):
        style = {"marker": MARKERS[index % len(MARKERS)], "color": COLOURS[1 + index % (len(COLOURS) - 1)]}
        ax.plot(*point, linestyle="", label=literal(name), **style)
    points = np.array([*zip(bounds, costs, strict=True), *marks.values()])
    xscale, yscale = ("log" if 0 < WIDE_RANGE * axis.min() < axis.max() else "linear" for axis in points.T)
    ax.set(xlabel=literal(labels[0]), ylabel=labels[1], xscale=xscale, yscale=yscale)
    if marks:
        ax.legend(fontsize="small")
    return ax
