"""Saved files of format 3, which differ from those of format 4 by a bound on the probing that is no longer used."""

from .records import Fields


def from_format_3(item: Fields) -> Fields:
    """A learner, or a run that holds one."""
    for holder in (item, item.get("controller")):
        match holder:
            case {"state": {"explorer": {"probing": dict() as probing}}}:
                probing.pop("idle_rate", None)
    return item
