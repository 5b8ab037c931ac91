"""What all figures share. They are made without pyplot, so they need no screen and touch no global state."""

import io
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FixedLocator

from .._checks import Array
from ..evaluation.growth import mean_and_margin
from .tables import printable

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")


def panels(rows: int, columns: int, width: float = 4.2, height: float = 3.1) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).ravel())
    for axis in axes:
        axis.grid(alpha=0.25)
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def literal(name: str) -> str:
    """A user's name as a label that Matplotlib neither typesets as mathematics nor hides."""
    text = printable(name)[:70]
    return " " * text.startswith("_") + text.replace("$", r"\$")


def band(axis: Any, times: Any, curves: Array, index: int, label: str | None = None) -> None:
    """The mean of the rows of ``curves`` with its 95% interval, in style number ``index``."""
    mean, margin = mean_and_margin(curves)
    colour, dashes = COLOURS[index % len(COLOURS)], ("-", "--", ":")[index // len(COLOURS) % 3]
    axis.plot(times, mean, dashes, color=colour, label=label)
    axis.fill_between(times, mean - margin, mean + margin, color=colour, alpha=0.18, linewidth=0)


def regret_scale(axis: Any) -> None:
    """Log time. Regret stays linear unless the curves' sizes differ so much that some would vanish."""
    axis.set(xscale="log", xlabel="steps")
    sizes = [size for line in axis.lines if (size := np.abs(line.get_ydata()).max()) > 0]
    if sizes and max(sizes) > 20 * min(sizes):
        decades = 10 ** (np.floor(np.log10(max(min(sizes) / 3, max(sizes) / 1e6))) + np.arange(9))
        axis.set_yscale("symlog", linthresh=decades[0])
        axis.yaxis.set_major_locator(FixedLocator([*-decades[::-1], 0, *decades]))
        axis.autoscale_view()
    axis.yaxis.set_major_formatter(EngFormatter(sep=""))


def rendered(figure: Figure, kind: str) -> bytes:
    """PNG or PDF, with no date in it, so that the same data give the same file."""
    from matplotlib import rc_context

    stream = io.BytesIO()
    with rc_context({"pdf.fonttype": 42}):  # journals refuse Type 3 fonts
        figure.savefig(stream, format=kind, dpi=130, metadata={"CreationDate": None} if kind == "pdf" else None)
    return stream.getvalue()
