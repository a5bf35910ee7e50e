"""What counts as a regression. A run maps each benchmark's name to its `relative` time and its `figures`."""

KERNEL_LIMIT = 1.15  # half-way to the 30% that must be caught
WORK_LIMIT = 1.25  # these allocate and use more cache, so they follow the calibration less closely
FOREIGN_LIMIT = 3.0  # against a baseline from another kind of machine

# The factor and the margin by which a figure may grow; rounding differs a little between machines.
_FIGURE_LIMITS = {"megabytes": (1.15, 0.5), "error": (1.5, 2e-9), "unknowns": (1.02, 0), "scf": (1, 1)}
_COUNT_LIMIT = (1.1, 1)


def is_slow(name, entry, base, is_foreign=False):
    limit = FOREIGN_LIMIT if is_foreign else KERNEL_LIMIT if name.startswith("kernel/") else WORK_LIMIT
    return not entry["relative"] <= limit * base["relative"]


def grown_figures(entry, base):
    grown = []
    for key, old in base.get("figures", {}).items():
        factor, margin = _FIGURE_LIMITS.get(key, _COUNT_LIMIT)
        new = entry.get("figures", {}).get(key, float("nan"))
        if not new <= factor * old + margin:
            grown.append(f"{key} {old:.4g} → {new:.4g}")
    return grown


def regressions(run, baseline, is_foreign=False):
    """The reasons for each benchmark that has regressed or vanished."""
    found = {}
    for name, base in baseline.items():
        reasons = ["missing"]
        if name in run:
            reasons = ["slower"] * is_slow(name, run[name], base, is_foreign) + grown_figures(run[name], base)
        if reasons:
            found[name] = reasons
    return found


def table(run, baseline, found):
    lines = [f"{'Benchmark':<38}{'ms':>10}{'relative':>10}{'change':>8}  Figures"]
    for name in {**run, **baseline}:
        entry, verdict = run.get(name), f"  REGRESSION: {', '.join(found[name])}" if name in found else ""
        if entry is None:
            lines.append(f"{name:<66}{verdict}")
            continue
        change = f"{entry['relative'] / baseline[name]['relative'] - 1:+.0%}" if name in baseline else "new"
        figures = ", ".join(f"{key} {value:.4g}" for key, value in entry.get("figures", {}).items())
        lines.append(
            f"{name:<38}{1e3 * entry['seconds']:>10.3f}{entry['relative']:>10.3f}{change:>8}  {figures}{verdict}"
        )
    return "\n".join(lines)
