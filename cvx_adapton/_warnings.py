"""Handling warnings in a process that has other threads.

``warnings.catch_warnings`` puts back the whole list of filters that it found, so two threads that overlap leave each
other's filters behind for good. Here a block adds one narrow filter, and takes out just that one.
"""

import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from typing import Any, Literal

from ._errors import AdaptOnWarning

_NEW_LABELS = count()
# Labels are used again, since a new one means a new regular expression to compile.
_FREE_LABELS: list[int] = []


@contextmanager
def filtered(
    action: Literal["ignore", "error", "always"], category: type[Warning] = Warning, message: str = "", module: str = ""
) -> Iterator[None]:
    """``warnings.filterwarnings`` for one block. Other threads see the filter meanwhile, so make it narrow."""
    try:
        label = _FREE_LABELS.pop()
    except IndexError:
        label = next(_NEW_LABELS)
    module = f"(?#{label}){module}"  # the comment tells it from an equal filter, which it would replace
    entry = (action, re.compile(message, re.IGNORECASE) if message else None, category, re.compile(module), 0)
    lists: list[Any] = [warnings.filters]
    warnings.filterwarnings(action, message, category, module)
    try:
        yield
    finally:
        lists.append(warnings.filters)  # another thread's catch_warnings may have swapped the list
        for filters in lists:
            with suppress(ValueError):
                filters.remove(entry)
        _FREE_LABELS.append(label)


@contextmanager
def collected() -> Iterator[list[str]]:
    """The texts of this thread's warnings, which are then not shown. The package's own are never filtered out."""
    texts: list[str] = []
    thread: int | None = threading.get_ident()
    show = warnings.showwarning

    def route(message: Warning | str, *where: Any, **more: Any) -> None:
        if threading.get_ident() == thread:
            texts.append(str(message))
        else:
            show(message, *where, **more)

    warnings.showwarning = route
    try:
        with filtered("always", AdaptOnWarning):
            yield texts
    finally:
        thread = None  # from now on it passes everything on, should another thread still hold it
        if warnings.showwarning is route:
            warnings.showwarning = show
