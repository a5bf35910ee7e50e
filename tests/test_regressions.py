"""The benchmark tracker's verdicts, on made-up runs."""

import pytest

from perf.regressions import regressions, table

BASELINE = {
    "kernel/a": {"relative": 2.0, "seconds": 1e-3},
    "solve/b": {"relative": 100.0, "seconds": 0.05, "figures": {"applications": 50, "error": 1e-7, "megabytes": 20}},
}


def changed(name, relative=1.0, **figures):
    entry = BASELINE[name]
    return {
        **BASELINE,
        name: {**entry, "relative": relative * entry["relative"], "figures": {**entry.get("figures", {}), **figures}},
    }


@pytest.mark.parametrize("name", BASELINE)
def test_thirty_percent_slower_is_a_regression_and_noise_is_not(name):
    found = regressions(changed(name, 1.3), BASELINE)
    assert found == {name: ["slower"]}
    assert table(changed(name, 1.3), BASELINE, found).count("REGRESSION") == 1
    assert regressions(changed(name, 1.08), BASELINE) == regressions(changed(name, 0.5), BASELINE) == {}


@pytest.mark.parametrize("figure", [{"applications": 60}, {"error": 3e-7}, {"error": float("nan")}, {"megabytes": 30}])
def test_figures_are_held_on_any_machine(figure):
    assert list(regressions(changed("solve/b", 1.5, **figure), BASELINE, is_foreign=True)) == ["solve/b"]
    assert regressions(changed("solve/b", 1.5), BASELINE, is_foreign=True) == {}


def test_a_benchmark_that_vanishes_is_a_regression():
    assert regressions({"kernel/a": BASELINE["kernel/a"]}, BASELINE) == {"solve/b": ["missing"]}
