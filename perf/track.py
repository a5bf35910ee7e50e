"""The regression tracker: check against the baseline, renew it, compare two commits, or plot the saved runs."""

import argparse
import datetime
import hashlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from perf.common import ONE_THREAD, OUTPUT, ROOT, machine
from perf.regressions import is_slow, regressions, table

BASELINE = ROOT / "perf" / "baseline.json"
_RETRIES = 25  # a busy spell of a shared host can last a minute or two
# Whether glibc hands freed arrays back to the system depends on what ran before, and page faults would then be timed.
_KEEP_MEMORY = {"MALLOC_TRIM_THRESHOLD_": str(2**30), "MALLOC_MMAP_THRESHOLD_": str(2**25)}


class Suite:
    """The benchmarks of one checkout. The kernels are compiled afresh, so a stale cache cannot hide a change."""

    def __init__(self, root, scratch):
        self.root, self.scratch, self.tests, self.compile_seconds = root, Path(scratch), {}, 0.0

    def run(self, names=()):
        report = self.scratch / "report.json"
        tests = [self.tests[name] for name in names] or ["perf/test_benchmarks.py"]
        options = ["-q", "-p", "no:cacheprovider", "--benchmark-quiet", f"--benchmark-json={report}"]
        environment = {**os.environ, **ONE_THREAD, **_KEEP_MEMORY, "NUMBA_CACHE_DIR": str(self.scratch / "cache")}
        command = [sys.executable, "-m", "pytest", *options, *tests]
        done = subprocess.run(command, cwd=self.root, env=environment, capture_output=True, text=True)
        if done.returncode:
            sys.exit(f"{done.stdout}{done.stderr}The benchmarks failed to run.")
        entries = {}
        for benchmark in json.loads(report.read_text())["benchmarks"]:
            entry = benchmark["extra_info"]
            self.compile_seconds += entry.pop("compile", 0.0)
            self.tests[entry["name"]] = benchmark["fullname"]
            entries[entry.pop("name")] = entry
        return entries

    def typical(self, runs=3):
        """Each benchmark's middle result from several processes."""
        every = [self.run() for _ in range(runs)]
        return {
            name: {
                **entry,
                **{key: statistics.median(run[name][key] for run in every) for key in ("seconds", "relative")},
            }
            for name, entry in every[0].items()
        }

    def checked(self, baseline, is_foreign=False):
        """Noise only ever slows a benchmark, so a slow one is timed again in new processes and its best kept."""
        run = self.run()
        for _ in range(_RETRIES):
            slow = [name for name in run if name in baseline and is_slow(name, run[name], baseline[name], is_foreign)]
            if slow:
                print(f"Timing again: {', '.join(slow)}", file=sys.stderr)
                for name, entry in self.run(slow).items():
                    run[name] = min(run[name], entry, key=lambda own: own["relative"])
        return run


def git(*arguments):
    return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True).stdout


def save(path, run):
    path.parent.mkdir(parents=True, exist_ok=True)
    commit = git("describe", "--always", "--dirty").decode().strip()
    rounded = json.loads(json.dumps(run), parse_float=lambda text: float(f"{float(text):.4g}"))
    path.write_text(json.dumps({"machine": machine(), "commit": commit, "benchmarks": rounded}, indent=1) + "\n")


def report(run, baseline, suite, is_foreign=False):
    found = regressions(run, baseline, is_foreign)
    print(table(run, baseline, found))
    print(f"\nCompiling the kernels took {suite.compile_seconds:.1f} s, which is in none of these times.")
    print(f"{len(found)} regressions: {', '.join(found)}" if found else "No regression.")
    return int(bool(found))


def check(_, scratch):
    committed, suite = json.loads(BASELINE.read_text()), Suite(ROOT, scratch)
    baseline, is_foreign = committed["benchmarks"], committed["machine"] != machine()
    # Relative times differ between processors, so another machine keeps times of its own for this baseline.
    local = OUTPUT / f"times-{hashlib.sha256((machine() + BASELINE.read_text()).encode()).hexdigest()[:12]}.json"
    if is_foreign and local.exists():
        times, is_foreign = json.loads(local.read_text())["benchmarks"], False
        baseline = {name: {**entry, "relative": times[name]["relative"]} for name, entry in baseline.items()}
    run = suite.typical() if is_foreign else suite.checked(baseline)
    save(OUTPUT / "runs" / f"{datetime.datetime.now():%Y%m%d-%H%M%S}.json", run)
    status = report(run, baseline, suite, is_foreign)
    if is_foreign and not status:
        save(local, run)
        print("The baseline is from another machine, so times were checked loosely. Later runs are held to this one.")
    return status


def renew(_, scratch):
    suite = Suite(ROOT, scratch)
    run = suite.typical()
    save(BASELINE, run)
    return report(run, run, suite)


def compare(arguments, scratch):
    suites = []
    for number, commit in enumerate((arguments.base, arguments.head)):
        folder, archive = Path(scratch, str(number)), git("archive", commit)
        if not archive:
            sys.exit(f"There is no commit {commit!r}.")
        folder.mkdir()
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        suites.append(Suite(folder, folder))
    baseline = suites[0].typical()
    print(f"{arguments.head} against {arguments.base}:")
    return report(suites[1].checked(baseline), baseline, suites[1])


def history(*_):
    from fastigapw.io.figures import new_figure, save_figure

    runs = [json.loads(path.read_text()) for path in sorted((OUTPUT / "runs").glob("*.json"))]
    if not runs:
        sys.exit("There are no saved runs; `make bench` saves one each time.")
    names = list(runs[-1]["benchmarks"])
    figure, groups = new_figure(13, 9), [names[start::4] for start in range(4)]
    for axes, group in zip(figure.subplots(2, 2, sharey=True).flat, groups, strict=True):
        for number, name in enumerate(group):
            times = [run["benchmarks"].get(name, {}).get("relative", float("nan")) for run in runs]
            typical = statistics.median(time for time in times if time == time)
            axes.plot([time / typical for time in times], marker="os"[number // 10 % 2], label=name)
        axes.set_xticks(range(len(runs)), [run["commit"] for run in runs], rotation=30, parse_math=False)
        axes.set_ylabel("Relative time over its median")
        axes.legend(fontsize=7, loc="upper left", bbox_to_anchor=(1, 1))
    save_figure(figure, OUTPUT / "history.png")
    print(OUTPUT / "history.png")
    return 0


def main():
    actions = {"check": check, "baseline": renew, "compare": compare, "history": history}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=actions)
    parser.add_argument("base", nargs="?", default="HEAD~1")
    parser.add_argument("head", nargs="?", default="HEAD")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        return actions[arguments.action](arguments, scratch)


if __name__ == "__main__":
    sys.exit(main())
