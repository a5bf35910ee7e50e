"""The speed targets, each measured warm beside its peer, on one thread unless it says otherwise."""

import argparse
import json
import math
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import scipy.linalg
from ase.build import graphene, molecule
from magnetic_cases import metal, nickel_oxide, with_spin
from rattled_cases import rattled
from reference_cases import CASES, box, case, discretise, run, supercell

import fastigapw
from fastigapw.accuracy.footprint import INTERPRETER_BYTES
from fastigapw.bases.box.axis import SplineAxis
from fastigapw.bases.box.operator import BoxOperator
from fastigapw.bases.box.patch import BoxPatch
from fastigapw.driver import prepare, solve_job
from fastigapw.io.input import load_job
from fastigapw.numerics.splines import Splines
from fastigapw.numerics.tensor import outer
from fastigapw.paper.integration import table_potential, table_v_out
from fastigapw.result import run_of
from perf import contenders
from perf.common import ROOT, best_times, machine, processes_in_turn, whole_process
from perf.studies import source_of
from perf.workloads import CRYSTALS, PAPER, application, assembly, real_crystal


def faster(work, peer, factor, ours, theirs, note=""):
    measured = f"{theirs / ours:.3g}× ({ours:.3g} s against {theirs:.3g} s{note})"
    return work, f"{factor:g}× as fast as {peer}", measured, theirs / ours >= factor


def at_most(work, limit, value, unit, note=""):
    return work, f"at most {limit:g}{unit}", f"{value:.3g}{unit}{note}", value <= limit


def planned_fft(shape, dtype):
    import pyfftw

    values = pyfftw.zeros_aligned(shape, dtype)
    spectrum = pyfftw.zeros_aligned((*shape[:-1], shape[-1] // 2 + 1) if dtype is float else shape, complex)
    return pyfftw.FFTW(values, spectrum, range(len(shape)), flags=("FFTW_MEASURE",), planning_timelimit=15).execute


def nutils():
    from perf.peers import nutils_patch

    for dimension, elements in ((2, 128), (3, 12)):

        def assemble(dimension=dimension, elements=elements):
            axis = SplineAxis(Splines.clamped(np.linspace(-0.2, 0.2, elements + 1), 2))
            patch = BoxPatch(np.zeros(dimension), (axis,) * dimension)
            potential = np.cos(outer([axis.rule.points**2] * dimension, np.add))
            return BoxOperator(patch, 0.0, 0.0).block(potential * patch.field_weights)

        theirs = nutils_patch.prepare(dimension, elements)
        (stiffness, *_), (mass, *_), (potential, *_) = theirs()
        for mine, expected in zip(assemble().matrices(), (stiffness / 2 + potential, mass), strict=True):
            np.testing.assert_allclose(mine.data, expected, atol=1e-11 * np.abs(expected).max())
        yield faster(f"Patch assembly, {elements}^{dimension} elements", "Nutils", 200, *best_times(assemble, theirs))


def v_out():
    ours, fft = best_times(partial(table_v_out, table_potential(3), 300, 80), planned_fft((300,) * 3, complex))
    yield at_most("FFT-Chebyshev, 300³ and n = 80", 3, ours / fft, " complex FFTs", f" ({ours:.2f} s)")


def dense():
    direct = partial(scipy.linalg.eigh, *fastigapw.matrices(PAPER).dense(), subset_by_index=(0, 3))
    yield faster(
        "Example 1 at the paper's settings", "`scipy.linalg.eigh`", 5, *best_times(partial(run, PAPER), direct)
    )


def _growth(work, limit, build, small, large):
    def peak(source):
        function = build(source)
        function()
        tracemalloc.start()
        function()
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    times = best_times(build(small), build(large), rounds=30)
    yield at_most(f"{work}: time", limit, times[1] / times[0], "×")
    yield at_most(f"{work}: memory", limit, peak(large) / peak(small), "×")


def scaling():
    for name, counts in (("example1", (64, 207)), ("example4", (12, 28))):
        sources = [case(name, basis=box(2, 2, count)) for count in counts]
        what = f"10× the splines ({counts[0]} to {counts[1]} elements, {name})"
        yield from _growth(f"Assembly, {what}", 13, assembly, *sources)
        yield from _growth(f"H, {what}", 13, application, *sources)
    sources = [case("example4", basis=box(cutoff, 2, 8)) for cutoff in (20 / 10 ** (1 / 3), 20)]
    yield from _growth("H, 10× the waves (K = 9.3 to 20, example4)", 15, partial(application, columns=2), *sources)


def in_new_process(source):
    """The result of a run with a warm cache, and the process's peak resident memory in GB."""
    whole_process(case("lih"))
    table, _, peak = whole_process(source)
    return table, peak / 1e9


def example4():
    source = case("example4", basis=box(20, 2, 8, penalty=20))
    table, peak = in_new_process(source)
    yield at_most("Example 4, K = 20, p = 2, 8 elements", 12, table["iterations"]["scf"], " SCF steps")
    yield at_most("The same: memory", 2, peak, " GB")
    yield at_most("The same: time", 30, table["timings"]["total"], " s")
    ours, fft = best_times(
        application(source, 1), planned_fft(discretise(source).basis.wave_grid.shape, float), rounds=30
    )
    yield at_most("The same: one application of H", 20, ours / fft, " real FFTs", f" ({1e3 * ours:.0f} ms)")


def _race(name, error, candidates):
    """Our time at that tolerance, and that of the fastest candidate that reaches it, with its label."""
    trials = []
    for label, solve in candidates:
        start = time.perf_counter()
        if solve() <= error:
            trials.append((time.perf_counter() - start, label, solve))
    trials.sort(key=lambda trial: trial[0])
    ours = contenders.ours(name, {"tolerance": error})
    assert ours() <= error
    finalists = [trial for trial in trials[:3] if trial[0] < 5]
    own, *times = best_times(ours, *(solve for _, _, solve in finalists))
    theirs, label, _ = min(
        [trials[0], *((t, *trial[1:]) for t, trial in zip(times, finalists, strict=True))], key=lambda t: t[0]
    )
    return own, theirs, f" at {label}"


def _labelled(basis, solve):
    return ", ".join(f"{key} {basis[key]}" for key in ("cutoff", "degree", "elements") if key in basis), solve


def recipe():
    candidates = [_labelled(*contenders.recipe(1e-5, degree, share)) for degree in (2, 3, 4, 6) for share in (0.1, 0.3)]
    yield faster("Example 1 to 1e-5", "the paper's recipe", 30, *_race("example1", 1e-5, candidates))


def baselines():
    yield faster("Example 1 to 1e-5", "`pw`", 50, *_race("example1", 1e-5, [_labelled(*contenders.plane_waves(1e-5))]))
    candidates = [_labelled(*contenders.periodic_splines(1e-5, degree)) for degree in (3, 4)]
    yield faster("Example 1 to 1e-5", "`iga`", 50, *_race("example1", 1e-5, candidates))


def spectral():
    usual = [("6 5 0.25 2", contenders.spectral("example1", (6, 5, 0.25, 2)))]
    yield faster(
        "example1 to 1e-06, the peer's usual settings", "spectral elements", 2, *_race("example1", 1e-6, usual)
    )
    for name, error, factor in (("example1", 1e-6, 2), ("bloch-pair", 1e-6, 2), ("example4", 1e-5, 1)):
        candidates = [(" ".join(map(str, s)), contenders.spectral(name, s)) for s in contenders.SPECTRAL_SETTINGS[name]]
        yield faster(f"{name} to {error:g}", "spectral elements", factor, *_race(name, error, candidates))


def elk():
    from perf.peers import elk as peer

    for name in ("diamond-k4", "silicon", "aluminium"):
        times = best_times(partial(run, case(name)), partial(peer.run, case(name), "tuned"), rounds=3, budget=9)
        yield faster(f"{name} to 1e-4 Ha an atom", "Elk `tuned`", 4, *times)


def scf_steps():
    names = [name for name, reference in CASES.items() if "energy" in reference]
    yield at_most(
        "The public cases", 12, max(run(case(name)).to_dict()["iterations"]["scf"] for name in names), " SCF steps"
    )


def threads():
    times = best_times(*(partial(run, case("diamond-k4"), threads=count) for count in (2, 1)), budget=8)
    yield faster("diamond-k4 on two threads", "one", 1.5, *times)


def supercells():
    for repeats in ((1, 1, 1), (2, 1, 1), (2, 2, 1), (2, 2, 2)):
        table, peak = in_new_process(supercell(case("diamond"), repeats))
        note = f", {table['timings']['total']:.3g} s, {len(table['weights'])} k-points"
        yield at_most(f"Diamond with {2 * math.prod(repeats)} atoms", 6, peak, " GB", note)


def _process(*command):
    return partial(subprocess.run, command, cwd=tempfile.gettempdir(), capture_output=True, check=True)


_COMMAND, _EXAMPLES = (sys.executable, "-m", "fastigapw"), ROOT / "fastigapw" / "examples"


def _launcher():
    return shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"


def _crystal_process(name, *options, launcher=()):
    return _process(*launcher, *_COMMAND, "run", CRYSTALS / f"{name}.toml", "--json", *options)


def crystals():
    """Whole processes, with a warm cache. Elk's `fine` is timed once."""
    from perf.peers import elk as peer

    for name in ("mgo", "iron", "copper", "gaas", "gold", "srtio3"):
        solve, timings = _crystal_process(name, "--threads", "1"), []
        ours, default = best_times(
            lambda solve=solve, timings=timings: timings.append(json.loads(solve().stdout)["timings"]),
            partial(peer.run, real_crystal(name), "default"),
            rounds=2,
        )
        (fine,) = best_times(partial(peer.run, real_crystal(name), "fine"), rounds=1)
        yield faster(name, "Elk `default`", 1, ours, default, f"; {fine / ours:.2g}× `fine`")
        yield at_most("The same: the estimate", 20, 100 * min(own["estimate"] for own in timings) / ours, "%")


def relativity():
    for name in ("gold", "srtio3"):
        processes = (
            _crystal_process(name, "--threads", "1", f"--set=model.relativity={own}") for own in ("zora", "none")
        )
        zora, plain = best_times(*processes, rounds=2)
        yield at_most(f"{name} with `zora`", 1.5, zora / plain, "× the time without", f" ({zora:.3g} s)")
    for name in ("gold", "mgo"):
        options = (CRYSTALS / f"{name}.toml", "--threads", "1", "--set=model.relativity=zora")
        curve, one = best_times(*(_process(*_COMMAND, own, *options) for own in ("eos", "run")), rounds=2)
        yield at_most(f"{name} with `zora`: 7 volumes", 4, curve / one, "× one run", f" ({curve:.3g} s)")


def spin():
    from perf.peers import elk as peer

    polarised, plain = (
        _crystal_process("iron", "--threads", "1", f"--set=model.spin={own}") for own in ("true", "false")
    )
    iron = with_spin(real_crystal("iron"))
    ours, without, theirs = best_times(polarised, plain, partial(peer.run, iron, "default"), rounds=2)
    yield at_most("iron with spin", 2.5, ours / without, "× the time without", f" ({ours:.3g} s)")
    yield faster("The same", "Elk `default` with spin", 1, ours, theirs)
    chromium = metal("Cr", kpoints={"grid": 12})
    for name, source, limit in (("The same", iron, 15), ("NiO", nickel_oxide(), 25), ("Cr", chromium, 25)):
        yield at_most(name, limit, run(source).to_dict()["iterations"]["scf"], " SCF steps")


def forces():
    """Warm runs. A step is one on the final k-grid, from a converged state."""
    crystals = {name: real_crystal(name) for name in ("mgo", "gaas")} | {"Rattled GaN": rattled(8, kpoints={"grid": 3})}
    for name, source in crystals.items():
        wanted = source | {"properties": {"forces": True, "stress": True}}
        ours, without = best_times(*(partial(run, own, threads=1) for own in (wanted, source)), rounds=2)
        yield at_most(f"{name} with forces and stress", 1.5, ours / without, "× the time without", f" ({ours:.3g} s)")
        result = run(wanted, threads=1)
        job = load_job(wanted | {"basis": result.basis, "scf": {"tolerance": 1e-6}})
        again = solve_job(job, run_of(result).solution, 1)
        steps = sum(again.timings[stage] for stage in ("potential", "eigensolver", "density"))
        step = steps / again.to_dict()["iterations"]["scf"]
        yield at_most("The same: the derivatives alone", 2, again.timings["forces"] / step, " SCF steps")


def dense_grid():
    table, peak = in_new_process(real_crystal("al-dense"))
    yield at_most("al-dense, 45×45×45", 60, table["timings"]["total"], " s")
    yield at_most("The same: memory", 1, peak, " GB")


def _memory(source, peak, limit):
    expected = INTERPRETER_BYTES + prepare(load_job(source), 1, 1)[1].expected_bytes
    yield at_most("The same: memory", limit, peak / 1e9, " GB", f" ({expected / 1e9:.2g} expected)")


def open_cells():
    """Whole processes. The unit of time is Elk's `default` on srtio3."""
    from perf.peers import elk as peer

    (unit,) = best_times(partial(peer.run, real_crystal("srtio3"), "default"), rounds=1)
    whole_process(real_crystal("graphene"))
    limits = {"graphene": (0.5, 1), "slab": (1, 1), "brucite": (2, 2), "water": (2, 2)}
    sources = {name: real_crystal(name) for name in limits}
    sources |= {f"{name} in 4 Å of vacuum": source_of(molecule(name, vacuum=4)) for name in ("H2", "NH3", "C6H6")}
    for name, source in sources.items():
        (_, seconds, peak), (time_limit, memory_limit) = whole_process(source), limits.get(name, limits["water"])
        yield at_most(name, time_limit, seconds / unit, " units", f" ({seconds:.3g} s against {unit:.3g} s)")
        yield from _memory(source, peak, memory_limit)
    thin, wide = (whole_process(source_of(graphene(vacuum=own), grid=[9, 9, 1], smearing=0.005)) for own in (6, 60))
    yield at_most("graphene with 120 Å of vacuum for 12", 13, wide.seconds / thin.seconds, "× the time")
    yield at_most("The same", 13, wide.peak / thin.peak, "× the memory")


def large_cell():
    one, two = processes_in_turn(real_crystal("si64"), (1, 2), turn=10)
    yield at_most("si64", 900, one.seconds, " s")
    yield from _memory(real_crystal("si64"), one.peak, 8)
    yield faster("si64 on two threads", "one", 1.6, two.seconds, one.seconds)


def copper():
    one, two = (_crystal_process("copper", "--threads", count) for count in ("1", "2"))
    on_ranks = _crystal_process("copper", "--threads", "1", launcher=(_launcher(), "-n", "2"))
    serial, threaded, spread = best_times(one, two, on_ranks, rounds=3, budget=12)
    yield faster("copper on two threads, whole process", "one", 1.7, threaded, serial)
    yield faster("copper on two ranks, whole process", "one", 1.7, spread, serial)


def ranks():
    job = (*_COMMAND, "run", _EXAMPLES / "diamond.toml", "--set", "kpoints.grid=8")
    times = best_times(_process(_launcher(), "-n", "2", *job), _process(*job), rounds=3, budget=20)
    yield faster("Diamond on 8×8×8, two ranks, whole process", "one", 1.6, *times)


def start_up():
    python = partial(_process, sys.executable, "-c")
    numba, libraries = python("import numba"), python("import numpy, scipy.linalg, numba, pyfftw")
    yield faster("`import fastigapw`", "importing Numba", 1, *best_times(python("import fastigapw"), numba))
    yield faster("`fastigapw --help`", "importing Numba", 1, *best_times(_process(*_COMMAND, "--help"), numba))
    ours, theirs = best_times(_process(*_COMMAND, "run", _EXAMPLES / "example1.toml"), libraries, budget=8)
    yield at_most("`fastigapw run` on example1", 2, ours / theirs, "× importing the libraries", f" ({ours:.2f} s)")


GROUPS = (
    nutils,
    v_out,
    dense,
    scaling,
    example4,
    recipe,
    baselines,
    spectral,
    elk,
    crystals,
    relativity,
    spin,
    forces,
    dense_grid,
    open_cells,
    large_cell,
    copper,
    scf_steps,
    threads,
    supercells,
    ranks,
    start_up,
)


def main():
    groups = {group.__name__: group for group in GROUPS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"any of {', '.join(groups)}; all by default")
    names, misses = parser.parse_args().groups or groups, 0
    print(f"{machine()}\n\n| Work | Target | Measured | Met |\n|---|---|---|---|")
    for name in names:
        try:
            for work, target, measured, is_met in groups[name]():
                print(f"| {work} | {target} | {measured} | {'yes' if is_met else 'NO'} |", flush=True)
                misses += not is_met
        except (ImportError, FileNotFoundError) as error:
            print(f"| {name} | | not measured: {error} | NO |", flush=True)
            misses += 1
    return int(bool(misses))


if __name__ == "__main__":
    sys.exit(main())
