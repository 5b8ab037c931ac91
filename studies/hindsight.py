"""The main theorem: regret against the best policy in hindsight, on an exciting set and with the paper's own step."""

from .common import BALL, EXCITING, NEWTON, Session

LITERAL = {"kind": "adapton", "step": "paper", "identification": "sysid", "warmup": 1000, "excitation": 1.0}


def main(arguments: list[str] | None = None) -> None:
    session, shorter = Session.start("hindsight", __doc__, arguments), (4 * 10**6, 8)
    runs = session.study({"Newton": NEWTON, "gradient": {"kind": "adapton"}}, 10**7, set=EXCITING)
    session.compare(runs, "Exciting set", suffix="-exciting")
    # As the theorem states it, the learner plays in the r-expansion. With this r, all of it excites.
    runs = session.study({"Newton": NEWTON | {"dither": 0}}, *shorter, set=EXCITING | {"r": 0.05})
    session.compare(runs, "Its expansion, r = 0.05", suffix="-expansion")
    # The paper's step projects at almost every step, which only the closed form on a ball makes affordable.
    literal = LITERAL | {"guard": False, "projection": "closed-form"}
    runs = session.study({"the paper's step": literal}, 16 * 10**6, 8, set=BALL | {"learner_length": 16, "r": 0.25})
    session.compare(runs, "The ball's expansion, r = 0.25", suffix="-paper")


if __name__ == "__main__":
    main()
