"""How a result's ``plot`` reaches ``report/``, which sits above every result and loads Matplotlib."""

from importlib import import_module
from typing import Any


def report(module: str) -> Any:
    """A module of ``report/``, imported when a figure is first asked for."""
    return import_module(f"{__package__}.report.{module}")
