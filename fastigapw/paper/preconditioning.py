"""Section 4.3 and the penalty study: what the trace block does for the eigensolver."""

import numpy as np

from fastigapw.paper.findings import Claim, Curves, Findings
from fastigapw.paper.lab import Lab, graded, hybrid

_PAPERS = ("none", "jacobi", "trace-block")
_ALL = (*_PAPERS, "schur")


def _levels(lab: Lab) -> tuple[int, list[int]]:
    return lab.size((20, [1, 2, 3, 4, 5, 6, 7]), (10, [1, 2, 3, 4]))


def _least(what: str, degree: int, levels: list[int], values: dict[str, list[float]]) -> Claim:
    others = np.minimum(values["none"], values["jacobi"])
    misses = [r for r, own, other in zip(levels, values["trace-block"], others, strict=True) if own >= other]
    finest = ", ".join(f"{name} {values[name][-1]:.2g}" for name in _ALL)
    measured = f"at r = {levels[-1]}: {finest}" + (f"; not the least at r = {misses}" if misses else "")
    return Claim(f"At p = {degree} the trace block has the least {what}.", measured, not misses)


def conditioning(lab: Lab) -> Findings:
    (cutoff, levels), panels, claims = _levels(lab), [], []
    for degree in (1, 2):
        rows = [{name: lab.kept(lab.condition, 3, hybrid(cutoff, degree, 2**r), name) for name in _ALL} for r in levels]
        values = {name: [row[name] for row in rows] for name in _ALL}
        series = {name: (levels, numbers) for name, numbers in values.items()}
        panels.append(
            Curves(f"K = {cutoff}, p = {degree}", "Refinement r", "Condition number", series, ("linear", "log"))
        )
        claims.append(_least("condition number", degree, levels, values))
    return Findings(panels, claims)


def solution_time(lab: Lab) -> Findings:
    (cutoff, levels), panels, claims = _levels(lab), [], []
    for degree in (1, 2):
        bases = [hybrid(cutoff, degree, 2**r) for r in levels]
        rows = [{name: lab.kept(lab.iterate, 3, basis, name, lab.size(4000, 1000)) for name in _ALL} for basis in bases]
        values = {name: [row[name]["seconds"] for row in rows] for name in _ALL}
        unfinished = {name for row in rows for name in _ALL if row[name]["residuals"][-1] > 1e-5}
        series = {name + " (some stopped early)" * (name in unfinished): (levels, values[name]) for name in _ALL}
        panels.append(
            Curves(f"K = {cutoff}, p = {degree}", "Refinement r", "Time with set-up (s)", series, ("linear", "log"))
        )
        claims.append(_least("time, in seconds", degree, levels, values))
    return Findings(panels, claims)


def residuals(lab: Lab) -> Findings:
    (cutoff, elements), panels, claims = lab.size((20, 32), (12, 16)), [], []
    for degree in (1, 2, 3):
        runs = {
            name: lab.kept(lab.iterate, 3, hybrid(cutoff, degree, elements), name, 1000)["residuals"] for name in _ALL
        }
        series = {name: (list(range(1, len(history))), history[1:]) for name, history in runs.items()}
        panels.append(Curves(f"K = {cutoff}, {elements} elements, p = {degree}", "Step", "Residual", series))
        steps, slow = len(runs["trace-block"]) - 1, {name: runs[name] for name in _PAPERS[:2]}
        claims += [
            Claim(
                f"At p = {degree} the trace block reaches 1e-5 in about 100 steps.",
                f"{steps} steps; schur takes {len(runs['schur']) - 1}",
                steps <= 150 and runs["trace-block"][-1] <= 1e-5,
            ),
            Claim(
                f"At p = {degree} neither Jacobi nor no preconditioner reaches 1e-3 in 1000 steps.",
                "; ".join(f"{name}: {min(history):.0e} in {len(history) - 1} steps" for name, history in slow.items()),
                all(min(history) > 1e-3 for history in slow.values()),
            ),
        ]
    return Findings(panels, claims)


def penalty(lab: Lab) -> Findings:
    (cutoff, elements), factors = lab.size((25, 16), (10, 8)), [2, 5, 10, 20, 30, 100, 1000]
    bases = [hybrid(cutoff, 2, elements, factor) for factor in factors]
    exact = lab.kept(lab.cost, 1, graded(cutoff), {"states": 1})["eigenvalue"]
    solver = {"states": 1, "preconditioner": "trace-block"}
    iterative = np.abs([lab.kept(lab.cost, 1, basis, solver)["eigenvalue"] - exact for basis in bases])
    direct = np.abs([lab.kept(lab.dense_eigenvalue, 1, basis) - exact for basis in bases])
    numbers = {name: [lab.kept(lab.condition, 1, basis, name) for basis in bases] for name in ("none", "trace-block")}
    spread, apart = np.ptp(iterative[2:]) / iterative[2:].mean(), np.abs(iterative - direct).max()
    gain = np.divide(numbers["none"], numbers["trace-block"]).min()
    errors = {"trace block": (factors, iterative.tolist()), "direct solver": (factors, direct.tolist())}
    title, limits = f"K = {cutoff}, p = 2, {elements} elements", (iterative.min() / 10, iterative.max() * 10)
    return Findings(
        [
            Curves(title, r"$C_\sigma$", r"Error of $\lambda_1$", errors, limits=limits),
            Curves(title, r"$C_\sigma$", "Condition number", {name: (factors, own) for name, own in numbers.items()}),
        ],
        [
            Claim(
                "Above a moderate penalty the error hardly depends on it.",
                f"it varies by {spread:.1%} from 10 up",
                bool(spread < 0.1),
            ),
            Claim(
                "The preconditioner does not change the eigenvalue.", f"it differs by {apart:.0e}", bool(apart < 1e-7)
            ),
            Claim(
                "The trace block lowers the condition number greatly.", f"by {gain:.1e} times or more", bool(gain > 100)
            ),
        ],
    )
