"""Tables and a plot of stored benchmark results, with one column for each version of JAX."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments.benchmarks.cases import CASES
from experiments.benchmarks.contest import OURS
from experiments.benchmarks.growth import JOBS
from experiments.benchmarks.solvers import NORMAL_EQUATIONS, ONE_PASS, REFINED
from experiments.harness import plots

Results = dict[str, Any]
_NORMAL = (NORMAL_EQUATIONS, REFINED)


def _table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    header = list(header)
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def _duration(seconds: float) -> str:
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{seconds * scale:.3g} {unit}"


def _first(times: Results) -> float:
    """Older files hold no first call."""
    return times.get("first_seconds", np.nan)


def _ratio(name: str, results: Results) -> str:
    """Of the first call and of a warm one, each against the peer that is quickest at it."""
    if "ratio" not in (case := results.get(name, {})):
        return ""
    times, peers = case["contenders"], case.get("peers", [case["peer"]])
    first = min(_first(times[who]) for who in peers) / _first(times[OURS])
    return f"{case['ratio']:.2f}×" if np.isnan(first) else f"{first:.2f}× / {case['ratio']:.2f}×"


def _details(name: str, case: Results) -> list[str]:
    pair = [case["contenders"][who] for who in (OURS, case["peer"])]
    return [
        name,
        case["peer"],
        " / ".join(_duration(_first(each)) for each in pair if "first_seconds" in each),
        " / ".join(_duration(each["seconds"]) for each in pair),
        " / ".join(f"{float(each['error']):.2g}" for each in pair),
        " / ".join(f"{float(each['peak_mb']):,.0f}" for each in pair),
    ]


def _yardsticks(name: str, times: Results) -> list[str]:
    ours, rows = times[OURS]["seconds"], map(times.get, _NORMAL)
    normal = [f"{ours / r['seconds']:.2f}×, {float(r['error']):.1g}" if r else "" for r in rows]
    return [name, f"{ours / times[ONE_PASS]['seconds']:.0f}", *normal]


def tables(runs: dict[str, Results], current: str) -> str:
    """Markdown: the ratios of all the runs, and the details of one."""
    results = {name: case for name, case in runs[current].items() if case.keys() != {"skipped"}}
    skipped = "\n".join(
        f"- Skipped in {name}: {who} ({why})"
        for name, case in runs[current].items()
        for who, why in case.get("skipped", {}).items()
    )
    cases = {name: results[name] for name in CASES if name in results}
    ratios = _table(
        ["Case: first call / warm call", *runs],
        ([name, *(_ratio(name, r) for r in runs.values())] for name in cases),
    )
    details = _table(
        ["Case", "Fastest peer", "First call", "Warm call", "Error", "Peak MB"],
        (_details(name, case) for name, case in cases.items()),
    )
    yardsticks = _table(
        ["Case", "Time in passes", "Normal equations", "Refined once"],
        (_yardsticks(n, c["contenders"]) for n, c in cases.items() if ONE_PASS in c["contenders"]),
    )
    grown = {name: results[f"growth of {name}"] for name in JOBS if f"growth of {name}" in results}
    growth = _table(
        ["Function", "Time at n", "Time at 10n", "Memory at 10n"],
        (
            [name, _duration(each["seconds"]), f"{each['time']:.1f}×", f"{each['memory']:.1f}×"]
            for name, each in grown.items()
        ),
    )
    return "\n\n".join([ratios, details, yardsticks, growth, skipped]).rstrip() + "\n"


def plot(runs: dict[str, Results]) -> Figure:
    names = [name for name in CASES if any(name in results for results in runs.values())]
    figure, (ax,) = plots.panels("Speed of a warm call, relative to the fastest peer", 1, 1)
    figure.set_size_inches(9, 1.5 + 0.3 * len(names))
    rows, height = np.arange(len(names)), 0.8 / len(runs)
    for index, (label, results) in enumerate(runs.items()):
        ratios = np.array([results.get(name, {}).get("ratio", np.nan) for name in names])
        ax.barh(rows - 0.4 + (index + 0.5) * height, ratios - 1, height, left=1, label=label)
    ax.set_yticks(rows, names)
    ax.use_sticky_edges = False
    x = "peer's time / jaxsketch's time (below 1, the peer wins)"
    plots.describe(ax, "float64 and κ = 1e6 unless stated", x, "", "x", ylim=(len(names), -1))
    return figure
