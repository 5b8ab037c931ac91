"""From log files to a validated plant file."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import AdaptOnWarning, InputError
from ..files.atomic import write_bytes
from ..files.logs import Log, read_log
from ..files.plants import matrices_of, save_plant
from ..report.models import model_figure, quality
from ..report.style import rendered
from ..report.tables import number, printable, text_table
from ..study.recipes import Table
from ..sysid.identify import identify
from ..sysid.validation import Validation
from ..systems.markov import spectral_radius

_ADVICE = {
    "good": "",
    "fair": " Check the plot before relying on it.",
    "poor": " Its free simulation misses the held-out data. Unless noise dominates the outputs, do not rely on it:"
    " record a longer log with more changes of the inputs.",
}
_CONVERSIONS = {"delay": "every input acts one step later, which adds a state per input", "drop": "D is left out"}


def _held_out(logs: list[Log], share: float, options: Table) -> Validation:
    """Fit without the end of the last log, and predict that end."""
    y, u = [log.y for log in logs], [log.u for log in logs]
    cut = round(len(y[-1]) * (1 - share))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AdaptOnWarning)  # the final model's warnings are the ones to show
        trial = identify(y=[*y[:-1], y[-1][:cut]], u=[*u[:-1], u[-1][:cut]], **options)
    return trial.validate(y=y[-1][cut:], u=u[-1][cut:])


def identify_logs(
    paths: Sequence[Path],
    reading: Table,
    options: Table,
    holdout: float,
    conversion: str | None,
    out: Path | None,
    plot: Path | None,
) -> tuple[dict[str, Any], str, InputError | None]:
    """The results as an object and as text, and the reason if the model could not be written as a plant."""
    if out and options["feedthrough"] and not conversion:
        raise InputError(
            "A plant file has no feedthrough, because u[t] is chosen after y[t] is seen. "
            "Add --convert delay (inputs act a step later) or --convert drop, or leave --feedthrough out."
        )
    plot = plot or (out and out.with_suffix(".png"))
    if {path.resolve() for path in paths} & {path.resolve() for path in (out, plot) if path} or (out and out == plot):
        raise InputError("An output would overwrite a log or the other output. Choose another name.")
    logs = [read_log(path, **reading) for path in paths]
    times = [log.dt for log in logs if log.dt]
    if times and max(times) > 1.02 * min(times):
        raise InputError(f"The logs have different sample times, {times}. Resample them to one.")
    options = {"dt": times[0] if times else 1.0, **options}
    model = identify(y=[log.y for log in logs], u=[log.u for log in logs], **options)
    outputs, inputs, rows = logs[0].outputs, logs[0].inputs, sum(len(log.y) for log in logs)

    facts = {
        name: getattr(model, name)
        for name in ("method", "order", "lags", "dt", "windows", "dropped_windows", "excitation", "warnings")
    }
    facts |= matrices_of(model, ["y_offset", "u_offset", "singular_values"]) | {
        "spectral_radius": spectral_radius(model.A)
    }
    values = [number(value, 3) for value in model.singular_values[: model.order + 5]]
    lines = [
        printable(f"{rows:,} rows, dt {model.dt:g}; inputs {', '.join(inputs)}; outputs {', '.join(outputs)}"),
        f"Model: order {model.order}, {model.lags} lags, method {model.method}, "
        f"spectral radius {facts['spectral_radius']:.4f}",
        f"Singular values: {'  '.join(values[: model.order])}  |  {'  '.join(values[model.order :])}",
        f"Windows: {model.windows:,} used, {model.dropped_windows:,} left out at gaps. "
        f"Excitation level {number(model.excitation, 3)}",
        f"Offsets: outputs {model.y_offset.round(5).tolist()}, inputs {model.u_offset.round(5).tolist()}",
        "",
    ]
    validation, facts["quality"] = None, "not validated"
    try:
        validation = _held_out(logs, holdout, options | {"order": model.order}) if holdout else None
    except InputError as error:
        lines.append(f"The model could not be validated, so treat it as poor. With the end held out: {error}")
    if validation:
        fits = {"one_step_fit": validation.one_step_fit, "simulation_fit": validation.simulation_fit}
        facts |= {name: [it if np.isfinite(it) else None for it in fit.tolist()] for name, fit in fits.items()}
        facts["quality"] = quality(validation)
        table = [[name, *(number(fit[k], 3) for fit in fits.values())] for k, name in enumerate(outputs)]
        lines.append(f"Fit (100 is perfect) on the last {len(validation.y):,} rows, of this order fitted without them:")
        lines += [text_table(["output", "one-step prediction", "free simulation"], table), ""]
        lines.append(f"The model is {facts['quality']}.{_ADVICE[facts['quality']]}")
    if plot:
        write_bytes(plot, rendered(model_figure(model, validation, outputs), "pdf" if plot.suffix == ".pdf" else "png"))
        lines.append(f"Wrote the plot to {plot}.")
    refusal, facts["conversion"] = None, conversion if model.D.any() else None
    if out:
        try:
            save_plant(
                model.to_plant(feedthrough=conversion or "refuse"),
                out,
                inputs=inputs,
                outputs=outputs,
                identification=facts,
            )
            lines += [f"Feedthrough was converted: {_CONVERSIONS[name]}." for name in [facts["conversion"]] if name]
            lines.append(f"Wrote the plant, fitted to all rows and with its noise model, to {out}.")
        except InputError as error:
            refusal = error
    result = (
        {"format_version": 1, "inputs": inputs, "outputs": outputs} | facts | matrices_of(model, [*"ABCDF", "Omega"])
    )
    return result, "\n".join(lines), refusal
