"""The corollary on fewer model updates, on the exciting set."""

from .common import EXCITING, NEWTON, Session


def main(arguments: list[str] | None = None) -> None:
    session = Session.start("updates", __doc__, arguments)
    fewer = {f"{count} estimate{'s' * (count > 1)}": NEWTON | {"updates": count} for count in (7, 4, 1)}
    session.compare(session.study({"doubling": NEWTON} | fewer, set=EXCITING), "Fewer updates, exciting set")


if __name__ == "__main__":
    main()
