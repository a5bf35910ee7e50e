"""The tracker's verdicts on made-up times, its choice of a base, and its report. Nothing here is timed."""

import json
import subprocess

import numpy as np
import pytest

from perf.tracking import history, report, suite, trees
from perf.tracking.comparison import Status, compare_trees, compare_with_stored, paired
from perf.tracking.verdicts import CONTROL, Verdict, grown_counts, interval

COUNTS = {"applications": 50, "error": 1e-7, "megabytes": 20.0}
SURVEY = {
    CONTROL: {"seconds": 1e-3, "counts": {}},
    **{f"kernel/{name}": {"seconds": 1e-3, "counts": {}} for name in "abcdefgh"},
    **{f"crystal/{name}": {"seconds": 2.0, "counts": COUNTS} for name in "xyz"},
}


def simulated(monkeypatch, factors, noise, seed=0, survey=SURVEY):
    """A comparison in which each time is off by a factor of about 1 ± noise, and the eigensolver takes any excess."""
    random = np.random.default_rng(seed)

    def timed(name, factor):
        stages = {"eigensolver": 1 - 0.5 / factor, "density": 0.5 / factor} if name.startswith("crystal") else {}
        return {"seconds": survey[name]["seconds"] * factor * random.lognormal(0, noise), "stages": stages}

    def time_in_turn(sides, rounds, _):
        by_tree = ({}, factors)[-len(sides) :]
        return [[{name: timed(name, own.get(name, 1)) for name in rounds} for own in by_tree] for _ in range(2)]

    monkeypatch.setattr(suite, "surveys", lambda *_: [SURVEY, survey])
    monkeypatch.setattr(suite, "time_in_turn", time_in_turn)
    return compare_trees(trees.Tree(None, "old"), trees.Tree(None, "new"), (), 500)


def reported(comparison):
    base = {"commit": "old", "code": "a", "reason": "HEAD"}
    return json.loads(json.dumps(report.as_json(comparison, base, {"commit": "new", "code": "b"}, 1)))


@pytest.mark.parametrize("noise", [0.005, 0.025])
def test_more_work_is_blamed_by_name_and_unchanged_code_passes(monkeypatch, noise):
    for seed in range(10):
        assert simulated(monkeypatch, {}, noise, seed).status is Status.PASSED
        found = simulated(monkeypatch, {"kernel/c": 4 / 3, "crystal/y": 1.2, "crystal/z": 0.7}, noise, seed)
        assert found.status is Status.REGRESSED and found.regressions == ["kernel/c", "crystal/y"]
        assert found.named(Verdict.FASTER) == ["crystal/z"]


def test_a_noisy_machine_neither_passes_nor_blames(monkeypatch):
    for seed in range(10):
        found = simulated(monkeypatch, {"crystal/y": 1.2} if seed % 2 else {}, 0.4, seed)
        assert found.status is Status.TOO_NOISY and "too noisy to tell" in report.conclusion(reported(found))


def test_nothing_is_blamed_if_the_same_code_seems_slower(monkeypatch):
    assert simulated(monkeypatch, dict.fromkeys(SURVEY, 1.3), 0.005).status is Status.TOO_NOISY


@pytest.mark.parametrize("pairs", [2, 4, 10])
def test_the_interval_holds_the_true_ratio_as_often_as_it_claims(pairs):
    random = np.random.default_rng(pairs)
    scatters = 0.03 * np.sqrt(4 / random.chisquare(4, 2000))  # the prior that the moderated variance assumes
    found = [interval(random.normal(0.1, scatter, pairs), 0.03) for scatter in scatters]
    assert 0.98 < np.mean([each.low < np.exp(0.1) < each.high for each in found]) < 0.998


@pytest.mark.parametrize("count", [{"applications": 60}, {"error": 3e-7}, {"error": float("nan")}, {"megabytes": 30}])
def test_counts_are_held_even_on_a_noisy_machine(monkeypatch, count):
    assert grown_counts(COUNTS | count, COUNTS) == list(count) and not grown_counts(
        COUNTS | {"applications": 55}, COUNTS
    )
    found = simulated(monkeypatch, {}, 0.4, survey=SURVEY | {"crystal/x": {"seconds": 2.0, "counts": COUNTS | count}})
    assert found.status is Status.REGRESSED and found.regressions == ["crystal/x"]


def test_a_renamed_benchmark_is_named_and_the_others_are_judged(monkeypatch):
    renamed = {name.replace("kernel/a", "kernel/new"): found for name, found in SURVEY.items()}
    found = simulated(monkeypatch, {}, 0.005, survey=renamed)
    assert found.status is Status.PASSED and list(found.unpaired) == ["kernel/new", "kernel/a"]
    assert "- `kernel/a`: only the base has it" in report.as_markdown(reported(found), str)


def test_a_kernel_is_not_blamed_for_its_callers_larger_data():
    base, new = (SURVEY | {"kernel/a": SURVEY["kernel/a"] | {"bytes": size}} for size in (1000, 1400))
    assert "other data" in paired(base, new).unpaired["kernel/a"] and not paired(base, base).unpaired


def test_a_failure_is_the_new_trees_fault_only_if_it_is_there():
    broken = SURVEY | {"crystal/x": {"failure": "ValueError: no"}}
    assert paired(SURVEY, broken).status is Status.BROKEN
    assert "the base cannot run it: ValueError" in paired(broken, SURVEY).unpaired["crystal/x"]


def test_a_regression_or_a_first_run_can_be_accepted_but_noise_cannot(monkeypatch):
    assert simulated(monkeypatch, {"crystal/y": 1.3}, 0.005).can_be_accepted
    assert not simulated(monkeypatch, {}, 0.4).can_be_accepted
    monkeypatch.setattr(suite, "surveys", lambda *_: [SURVEY])
    monkeypatch.setattr(suite, "time_in_turn", lambda *_: [[{key: {"seconds": 1.0, "stages": {}} for key in SURVEY}]])
    first = compare_with_stored({}, trees.Tree(None, "new"), ())
    assert first.status is Status.BROKEN and first.can_be_accepted and len(first.alone) == len(SURVEY) - 1


def test_the_report_gives_the_size_the_interval_and_the_stage(monkeypatch):
    found = reported(simulated(monkeypatch, {"crystal/y": 1.25}, 0.0))
    entry, text = found["benchmarks"]["crystal/y"], report.as_markdown(found, lambda _: "")
    assert found["exit_status"] == 1 and entry["interval"][0] < entry["ratio"] == 1.25 < entry["interval"][1]
    assert "| `crystal/y` | 2.00 s | 2.50 s | +25% | +22% to +28% | 4 | slower | eigensolver +500 ms |" in text
    assert "crystal/x" not in text.partition("<details>")[0]


def test_the_history_multiplies_ratios_along_their_bases(monkeypatch, tmp_path):
    first = reported(simulated(monkeypatch, {"crystal/y": 1.2}, 0.0))
    second = first | {"base": first["new"], "new": {"commit": "newer", "code": "c"}}
    backward = first | {"base": {"code": "ancient"}}
    points = history.with_runs([history.Point("old", "a", {"crystal/y": 0.5})], [first, second, first, backward])
    assert [point.levels["crystal/y"] for point in points] == pytest.approx([0.5, 0.6, 0.72, 0.6])
    history.draw(points, tmp_path / "history.png")
    assert (tmp_path / "history.png").read_bytes().startswith(b"\x89PNG")


def test_the_base_is_head_with_changes_and_else_the_last_accepted_commit(tmp_path):
    root = tmp_path / "repository"
    (root / trees.ACCEPTED).parent.mkdir(parents=True)

    def git(*words):
        command = ["git", "-c", "user.name=test", "-c", "user.email=test@example.org", *words]
        return subprocess.run(command, cwd=root, check=True, capture_output=True, text=True).stdout.strip()

    def commit(name):
        (root / name).write_text(str(name))
        git("add", "."), git("commit", "-m", str(name))
        return git("rev-parse", "--short", "HEAD")

    assert trees.choose_base(None, root).commit is None
    git("init")
    first, accepted, last = map(commit, ("first", trees.ACCEPTED, "last"))
    assert trees.choose_base(None, root).commit == accepted and trees.choose_base("HEAD~2", root).commit == first
    git("clone", "--depth=1", root.as_uri(), str(tmp_path / "shallow"))
    assert "no git history" in trees.choose_base(None, tmp_path / "shallow").reason
    (root / "last").write_text("changed")
    assert trees.choose_base(None, root).commit == last
    with pytest.raises(trees.ComparisonError, match="no commit 'absent'"):
        trees.choose_base("absent", root)


def test_compiled_kernels_are_reused_only_while_all_kernels_are_the_same(tmp_path):
    (kernels := tmp_path / "fastigapw/kernels").mkdir(parents=True)
    (kernels / "waves.py").write_text("")
    before = trees._store(tmp_path)
    (tmp_path / "fastigapw/driver.py").write_text("f = 1")
    assert trees._store(tmp_path) == before
    (kernels / "waves.py").write_text("f = 1")
    assert trees._store(tmp_path) != before
