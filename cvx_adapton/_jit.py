"""Numba compilation with a cache that cannot go stale and is not required."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])

# Numba notices a change only in a function's own file, and kernels call each other across packages. They
# all live in files named kernels.py, and a digest of those files is part of each cache entry's name.
_SOURCES = [Path(__file__), *sorted(Path(__file__).parent.glob("*/kernels.py"))]
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:12]


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing.

    Without allocation there is no reference counting, which would cost more than a whole step. Sums may be
    reordered so that they vectorise; NaN and infinity keep their meaning.
    """
    function.__qualname__ += f"_{_DIGEST}"
    options = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "_nrt": False, "forceinline": True}
    try:
        return cast(Function, njit(cache=True, **options)(function))
    except RuntimeError:  # no writable cache folder
        return cast(Function, njit(**options)(function))
