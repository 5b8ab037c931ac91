"""The errors and the warning that the package raises."""


class AdaptOnError(Exception):
    """Base of every error raised on purpose."""


class InputError(AdaptOnError, ValueError):
    """An argument or a file cannot be used. The message names the cause and the remedy."""


class SolveError(AdaptOnError, RuntimeError):
    """An optimisation or a Riccati equation was not solved accurately."""


class DivergenceError(AdaptOnError, RuntimeError):
    """The signals of a run grew without bound."""


class AdaptOnWarning(UserWarning):
    """The result stands, but something about it needs the user's attention."""
