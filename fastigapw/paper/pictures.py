"""Section 5: pictures of the states, of their errors and of helium's fields."""

import numpy as np

from fastigapw.paper.findings import Claim, Curves, Findings, Picture, matches
from fastigapw.paper.lab import HALF_WIDTH, Basis, Lab, graded, hybrid, plane

_PLANE_WAVES: Basis = {"method": "pw", "cutoff": 20}
# Each method's basis, and the unknowns that the paper counts.
EXAMPLE2 = {
    "Plane waves": (_PLANE_WAVES, 1257),
    "IGA": ({"method": "iga", "degree": 1, "elements": 64}, 4096),
    "IGA-PW": (hybrid(10, 1, 16), 895),
}
EXAMPLE3 = {
    "Plane waves": (_PLANE_WAVES, 1257),
    "IGA": ({"method": "iga", "degree": 1, "elements": 32}, 1024),
    "IGA-PW": (hybrid(15, 1, 8), 790),
}
EXAMPLE2_ERRORS = (6.80e-3, 3.85e-3, 1.61e-3)


def eigenfunctions(lab: Lab) -> Findings:
    basis = graded(30)
    states = [lab.kept(lab.field, 1, basis, str(n), "plane") for n in range(4)]
    at_nucleus = [abs(state[60][60]) / np.abs(state).max() for state in states]
    return Findings(
        [Picture(f"$u_{n + 1}$", state) for n, state in enumerate(states)],
        [
            Claim(
                "The first two states have a cusp at the nucleus; the degenerate pair is smoother.",
                "a cusp goes with the value there, relative to the largest: "
                + ", ".join(f"{x:.1g}" for x in at_nucleus),
                bool(min(at_nucleus[:2]) > 0.1 and max(at_nucleus[2:]) < 1e-5),
            )
        ],
    )


def _compare(
    lab: Lab, example: int, methods: dict[str, tuple[Basis, int]]
) -> tuple[dict[str, np.ndarray], np.ndarray, list[float], list[Claim]]:
    """Each method's first state, the reference's, the L² errors, and the claims that all such pictures make."""
    reference = graded(30)
    exact = np.array(lab.kept(lab.field, example, reference, "0", "plane"))
    states = {name: np.array(lab.kept(lab.field, example, basis, "0", "plane")) for name, (basis, _) in methods.items()}
    rows = [lab.kept(lab.errors, example, basis, reference) for basis, _ in methods.values()]
    counts, printed = [row["unknowns"] for row in rows], [count for _, count in methods.values()]
    nuclei = [(-1, 0), (1, 0)] if example == 2 else [(0, 0)]
    near = np.any([np.abs(plane(len(exact), 2) - nucleus).max(axis=2) <= HALF_WIDTH for nucleus in nuclei], axis=0)
    worst = [np.abs(state - exact)[near].max() for state in states.values()]
    claims = [
        Claim(f"The three bases have {printed} unknowns.", str(counts), counts == printed),
        Claim(
            "IGA-PW has the least error near the nuclei.",
            ", ".join(f"{x:.1e}" for x in worst),
            bool(worst[2] < min(worst[:2])),
        ),
    ]
    return states, exact, [row["l2"][0] for row in rows], claims


def example2_errors(lab: Lab) -> Findings:
    states, exact, errors, claims = _compare(lab, 2, EXAMPLE2)
    for name, printed, error in zip(states, EXAMPLE2_ERRORS, errors, strict=True):
        claims.append(matches(f"The L² error of {name}", printed, error, 0.15, or_lower=True))
    panels = [Picture(f"{name}: $u_1$", state.tolist()) for name, state in states.items()]
    return Findings(
        panels + [Picture(f"{name}: error", np.abs(u - exact).tolist()) for name, u in states.items()], claims
    )


def example3_errors(lab: Lab) -> Findings:
    states, exact, _, claims = _compare(lab, 3, EXAMPLE3)
    return Findings([Picture(f"{name}: error", np.abs(u - exact).tolist(), True) for name, u in states.items()], claims)


def helium(lab: Lab) -> Findings:
    basis, reference = lab.size(hybrid(20, 2, 8), hybrid(8, 2, 4)), {"tolerance": 1e-6}
    fields = {"0": "$|u|$", "density": r"$\rho$", "hartree": r"$V_\mathrm{H}$"}
    panels: list[Curves | Picture] = [
        Picture(f"{label} on z = 0", lab.kept(lab.field, 4, basis, name, "plane")) for name, label in fields.items()
    ]
    x, misses = np.linspace(0, 2, 201).tolist(), []
    for name, label in fields.items():
        ours, exact = (lab.kept(lab.field, 4, own, name, "line") for own in (basis, reference))
        panels.append(
            Curves("Along the x axis", "r", label, {"IGA-PW": (x, ours), "reference": (x, exact)}, ("linear", "linear"))
        )
        misses.append(np.abs(np.subtract(ours, exact)) / np.abs(exact).max())
    beyond = np.array(misses)[:, np.array(x) >= 2 * HALF_WIDTH / basis["elements"]].max()
    measured = (
        f"within {beyond:.1%} of the peak beyond the first element; on the nucleus, where smooth splines round the "
        "cusp, they miss by " + ", ".join(f"{miss[0]:.1%}" for miss in misses)
    )
    return Findings(
        panels, [Claim("The radial profiles agree well with the reference.", measured, bool(beyond < 0.02))]
    )
