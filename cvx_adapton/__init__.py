"""Learn to control an unknown linear system, and measure the regret exactly.

The names in ``__all__`` are the public interface. They load on first use, which keeps the command line quick.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "AdaptOnError": "_errors",
    "AdaptOnWarning": "_errors",
    "DivergenceError": "_errors",
    "InputError": "_errors",
    "SolveError": "_errors",
    "LDC": "systems.ldc",
    "Plant": "systems.plant",
    "mass_spring_chain": "systems.builtin",
    "HuberLoss": "convex.losses",
    "QuadraticLoss": "convex.losses",
    "CustomLoss": "convex.custom_loss",
    "NormBall": "convex.sets",
    "PolicySet": "convex.sets",
    "identify": "sysid.identify",
    "AdaptOn": "online.adapton",
    "ExploreThenCommit": "online.rivals",
    "KnownModel": "online.rivals",
    "CertaintyEquivalent": "online.certainty",
    "Optimistic": "online.certainty",
    "FixedController": "online.fixed",
    "NoControl": "online.fixed",
    "Noise": "evaluation.noise",
    "average_cost": "evaluation.optimum",
    "design": "evaluation.optimum",
    "lqg": "evaluation.optimum",
    "lqg_ball": "evaluation.optimum",
    "policy_excitation": "evaluation.theory",
    "simulate": "evaluation.simulate",
    "best_in_hindsight": "evaluation.regret",
    "regret": "evaluation.regret",
    "regret_parts": "evaluation.parts",
    "growth": "evaluation.growth",
    "load_plant": "files.plants",
    "read_log": "files.logs",
    "load": "files.archive",
    "save": "files.archive",
    "run_study": "study.execute",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
