"""The algorithms of the paper's comparison table, side by side on the same noise."""

from .common import BALL, NEWTON, Session


def main(arguments: list[str] | None = None) -> None:
    session = Session.start("rivals", __doc__, arguments)
    steps = session.size()[0]
    # The rivals' theory ties their exploration to the horizon, which AdaptOn is not told.
    root, longer = {"warmup": round(3 * steps**0.5)}, {"warmup": round(steps ** (2 / 3))}
    controllers = {
        "AdaptOn, Newton": NEWTON,
        "AdaptOn, gradient": {"kind": "adapton"},
        "gradient, true model": {"kind": "known-model"},
        "explore-then-commit, 3√T": {"kind": "explore-then-commit"} | root,
        "explore-then-commit, T^(2/3)": {"kind": "explore-then-commit"} | longer,
        "certainty-equivalent, 3√T": {"kind": "certainty-equivalent"} | root,
        "certainty-equivalent, doubling": {"kind": "certainty-equivalent", "updates": "doubling"},
        "optimistic, T^(2/3)": {"kind": "optimistic"} | longer,
    }
    session.compare(session.study(controllers), "Gaussian noise")
    chosen = {name: controllers[name] for name in controllers if "Newton" in name or "3√T" in name}
    chosen["Newton, true model"] = NEWTON | {"kind": "known-model"}
    noise, roomy = {"kind": "switching", "amplitude": 0.5, "every": 500}, BALL | {"radius": 8.0}
    session.compare(session.study(chosen, noise=noise, set=roomy), "Gaussian plus switching noise", suffix="-switching")


if __name__ == "__main__":
    main()
