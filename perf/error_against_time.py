"""Error against time for fastigapw and each peer. A peer's curve is the best of several settings."""

import itertools
import json
import sys
from functools import partial

from reference_cases import CASES, case, run

from fastigapw.io.figures import new_figure, save_figure
from perf import contenders
from perf.common import OUTPUT, ROOT, best_times

US, SPECTRAL = "fastigapw, estimate included", "spectral elements"
STYLES = {US: "o-C3", SPECTRAL: "s--C0", "the paper's recipe": "^--C2", "plane waves": "v:C1", "IGA": "D:C4"}


def measured(solve):
    errors = []
    seconds = best_times(lambda: errors.append(solve()), budget=0.7, rounds=4)[0]
    print(".", end="", file=sys.stderr, flush=True)
    return seconds, float(errors[-1])


def front(solves):
    """The points that no faster one beats."""
    points = []
    for seconds, error in sorted(map(measured, solves)):
        if not points or error < 0.8 * points[-1][1]:
            points.append((seconds, error))
    return points


def model_curves():
    yield (
        "Example 1 (2D, four states)",
        {
            US: front(contenders.ours("example1", {"tolerance": 10.0**-n}) for n in range(2, 8)),
            SPECTRAL: front(
                contenders.spectral("example1", (degree, layers, 0.2, 2))
                for degree in range(3, 9)
                for layers in range(degree - 3, degree)
            ),
            "the paper's recipe": front(
                contenders.recipe(*pair)[1] for pair in itertools.product((1e-2, 1e-3, 1e-4, 1e-5), (2, 3, 4, 6))
            ),
            "plane waves": front(contenders.plane_waves(error)[1] for error in (1e-2, 1e-3, 1e-4, 3e-5)),
            "IGA": front(
                contenders.periodic_splines(*pair)[1] for pair in itertools.product((1e-2, 1e-3, 1e-4), (2, 4))
            ),
        },
    )
    yield (
        "Example 4 (3D, Hartree)",
        {
            US: front(contenders.ours("example4", {"tolerance": 10.0**-n}) for n in range(2, 7)),
            SPECTRAL: front(
                contenders.spectral("example4", (*pair, 0.2, 2))
                for pair in ((2, 1), (3, 1), (3, 2), (4, 1), (4, 2), (5, 2), (5, 3))
            ),
        },
    )


def crystal_curves():
    """The errors are against our own run at 1e-6, which is below the reference values' uncertainty."""
    from perf.peers import elk

    curves = {}
    for name in ("diamond-k4", "silicon", "aluminium"):
        source = case(name)
        exact, atoms = run(case(name, basis={"tolerance": 1e-6})).energy, len(source["atoms"])
        assert abs(exact - CASES[name]["energy"]) < 2 * CASES[name]["uncertainty"]

        def ours(tolerance, name=name, exact=exact, atoms=atoms):
            return abs(run(case(name, basis={"tolerance": tolerance})).energy - exact) / atoms

        def theirs(setting, source=source, exact=exact, atoms=atoms):
            return abs(elk.run(source, setting)["energy"] - exact) / atoms

        curves[f"fastigapw, {name}"] = front(partial(ours, tolerance) for tolerance in (1e-3, 1e-4, 1e-5))
        curves[f"Elk, {name}"] = front(partial(theirs, setting) for setting in ("default", "tuned"))
    return "Crystals (LDA), error per atom", curves


def draw(panels):
    from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

    figure = new_figure(4.1 * len(panels), 4.3)
    for number, (title, curves) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(
            1, len(panels), number, title=title, xlabel="Time on one thread (s)", ylabel="Error (Ha)"
        )
        for index, (label, points) in enumerate(curves.items()):
            style = STYLES.get(label) or "os^"[index // 2] + ("--C0" if label.startswith("Elk") else "-C3")
            axes.loglog(*zip(*points, strict=True), style, label=label, markersize=5)
        low, high = axes.get_xlim()
        axes.xaxis.set_major_locator(LogLocator(subs=(1,) if high > 100 * low else (1, 2, 5)))
        axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(color="0.92")
        axes.legend(fontsize=8, loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2, frameon=False)
    return save_figure(figure, ROOT / "docs" / "peers.png", dpi=100)


def main():
    panels = dict(model_curves())
    try:
        panels.update([crystal_curves()])
    except FileNotFoundError as error:
        print(f"\nThe crystals are left out: {error}", file=sys.stderr)
    OUTPUT.mkdir(parents=True, exist_ok=True)
    (OUTPUT / "peers.json").write_text(json.dumps(panels, indent=1))
    draw(panels)
    print(f"\nWrote docs/peers.png and {(OUTPUT / 'peers.json').relative_to(ROOT)}")


if __name__ == "__main__":
    main()
