"""The report on an identified model."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..sysid.identify import IdentifiedModel
from ..sysid.validation import Validation
from .style import COLOURS, literal, panels

_SHOWN = 2_000


def quality(validation: Validation) -> str:
    """Judged by free simulation, which is what a controller relies on."""
    fit = validation.simulation_fit
    return "good" if fit.min() >= 75 else "fair" if fit.mean() >= 50 and fit.min() > 0 else "poor"


def model_figure(model: IdentifiedModel, validation: Validation | None, names: Sequence[str]) -> Figure:
    figure, (values, *outputs) = panels(1 + len(names) * bool(validation), 1, width=8.5, height=2.5)
    shown = np.maximum(model.singular_values[: max(20, 2 * model.order)], 1e-300)
    values.semilogy(np.arange(1, len(shown) + 1), shown, "o", color=COLOURS[0])
    values.axvline(model.order + 0.5, color="grey", linestyle=":")
    values.set(title=f"Singular values; order {model.order} kept", xlabel="state")
    values.xaxis.set_major_locator(MaxNLocator(integer=True))
    for k, axis in enumerate(outputs):
        assert validation
        y = validation.y[:_SHOWN, k]
        axis.plot(y, color="black", linewidth=1.2, label="measured")
        axis.set_ylim(np.array(axis.get_ylim()) + np.ptp(axis.get_ylim()) * np.array([-0.2, 0.4]))
        for colour, label, series, fit in (
            (COLOURS[5], "one-step prediction", validation.one_step, validation.one_step_fit),
            (COLOURS[1], "free simulation", validation.simulation, validation.simulation_fit),
        ):
            axis.plot(
                np.clip(series[:_SHOWN, k], -1e100, 1e100),
                color=colour,
                linewidth=0.9,
                label=f"{label}, fit {fit[k]:.3g}",
            )
        axis.set(ylabel=literal(names[k]), xlabel="held-out row")
        axis.legend(fontsize="small", ncols=3, loc="upper center")
    return figure
