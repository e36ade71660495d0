"""How well does each family keep lengths and distances, and how small may m be?

With --data, the rows of the matrix are the points whose distances are to be kept.
"""

from experiments.harness import data_options

if __name__ == "__main__":
    data_options.read_first(right_side=False)

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxsketch as jsk
from experiments import own_data
from experiments.harness import data, plots
from experiments.harness.cli import OnData, launch
from experiments.harness.run import Run, rate_above
from jaxsketch import bounds

N = 507  # A 13×13×3 patch.
EPS = 0.35  # On squared lengths.


def single_vectors(run: Run, axes: list[Axes]) -> None:
    """A patch, and the worst case for sparse maps: two equal spikes."""
    X = np.stack([data.patches(run.rng(), 1, 13)[0], np.arange(N) < 2], axis=1)
    X = jnp.asarray(X / np.linalg.norm(X, axis=0))
    ms, fine = run.points([16, 40, 100, 250]), np.arange(16, 251)

    def measure(family: Callable[..., jsk.Sketch], key: Array, m: int) -> dict[str, Any]:
        def trial(key: Array) -> Array:
            return jnp.abs((jnp.abs(family(key, m, N) @ X) ** 2).sum(0) - 1)

        samples = jsk.monte_carlo(key, trial, run.trials)
        return {"rate": rate_above(samples, EPS), "q95": np.quantile(np.asarray(samples), 0.95, 0)}

    def curve(tail: Callable[..., float], sizes: Any, **options: Any) -> np.ndarray:
        return np.array([tail(EPS, m, squared=True, **options) for m in sizes])

    found = {
        name: run.sweep(name, ms, functools.partial(measure, family))
        for name, family in jsk.FAMILIES.items()
    }
    rates = {name: each["rate"].T for name, each in found.items()}
    for name in own_data.SUBGAUSSIAN:
        run.check_rate(f"norm tail, {name}", rates[name], curve(bounds.norm_tail, ms))
    chi2, beta = (
        curve(bounds.norm_tail, ms, exact=True),
        curve(bounds.haar_tail, ms, n=N, exact=True),
    )
    run.check_rate("χ² law", rates["gaussian"], chi2, exact=True)
    run.check_rate("Beta law", rates["orthogonal"], beta, exact=True)
    run.check_rate("Haar tail", rates["orthogonal"], curve(bounds.haar_tail, ms))

    each_family(axes[0], ms[-2], {name: each["q95"][-2] for name, each in found.items()})
    exact, y = {"exact": True}, f"P(squared distortion > {EPS})"
    laws = {
        "gaussian": ("χ²", bounds.norm_tail, exact),
        "orthogonal": ("Beta", bounds.haar_tail, exact | {"n": N}),
    }
    for ax, (name, (law, tail, options)) in zip(axes[1:], laws.items(), strict=True):
        plots.rates(ax, ms, rates[name][0], "measured", name, linestyle="", markersize=8)
        plots.theory(ax, fine, curve(tail, fine, **options), f"exact {law} law", "-")
        plots.theory(ax, fine, np.minimum(curve(tail, fine), 1), "tail bound")
        title = f"{name}: failures follow the exact law"
        plots.describe(ax, title, "m", y, ylim=(0.1 / run.trials, 1.5))


def each_family(ax: Axes, m: int, quantiles: dict[str, np.ndarray]) -> None:
    names = list(quantiles)[::-1]
    patch, spikes = np.transpose([quantiles[name] for name in names])
    plots.series(ax, patch, names, "an image patch", 0, linestyle="", markersize=7)
    plots.series(ax, spikes, names, "two equal spikes", 2, linestyle="", markersize=7)
    ax.axvline(1.96 * np.sqrt(2 / m), color="black", linestyle=":", label="1.96·√(2/m)")
    title, x = (
        f"Only row_sampling misses spikes; m = {m}, n = {N}",
        "|‖Sx‖²/‖x‖² − 1|, 95% quantile",
    )
    plots.describe(ax, title, x, "", log="")


def distances(run: Run, ax: Axes, X: np.ndarray) -> None:
    count, ms = X.shape[1], run.points([64, 96, 128, 192])
    measure = functools.partial(jsk.pairwise_distortion, squared=True)

    def failures(key: Array, m: int) -> dict[str, Any]:
        curve = jsk.distortion_curve(key, jsk.gaussian, X, [m], trials=run.trials, measure=measure)
        return {"rate": curve.failure_rate(0.5)[0][0]}

    def union(m: int, exact: bool) -> float:
        return min(count * (count - 1) / 2 * bounds.norm_tail(0.5, m, squared=True, exact=exact), 1)

    rate, fine = run.sweep("distances", ms, failures)["rate"], range(64, 501)
    run.check_rate("JL lemma", rate, [union(m, True) for m in ms])
    plots.rates(ax, ms, rate, "gaussian")
    plots.theory(ax, fine, [union(m, False) for m in fine], "JL lemma")
    plots.theory(ax, fine, [union(m, True) for m in fine], "JL lemma with χ² tails", "-.")
    y, title = "P(worst squared distortion > 0.5)", f"JL lemma: distances among {count} patches"
    plots.describe(ax, title, "m", y, ylim=(0.1 / run.trials, 1.5))


def calibration(run: Run, ax: Axes, X: np.ndarray) -> None:
    names = ["countsketch"] if run.quick else ["gaussian", "countsketch", "srht"]
    eps, delta, differences = 0.3, 0.1, np.hstack([X[:, :i] - X[:, i, None] for i in range(12)])

    def measure(key: Array, name: str) -> dict[str, Any]:
        return {"m": jsk.calibrate(key, jsk.FAMILIES[name], differences, eps, delta)}

    found = run.sweep("calibrate", names, measure)["m"]
    proven = [bounds.jl_dim(12, eps, delta, exact=exact) for exact in (False, True)]
    labels = ["jl_dim", "jl_dim,\nexact", *(f"calibrate,\n{name}" for name in names)]
    colours = ["black", "black", *(plots.STYLES[name][0] for name in names)]
    ax.bar_label(ax.bar(labels, [*proven, *found], color=colours))
    title = f"Proven and measured m: 12 patches, ε = {eps}, δ = {delta}"
    plots.describe(ax, title, "source of m", "m", log="")


def fourier(run: Run, ax: Axes) -> None:
    """Only the order of this bound is known, so we measure its constant."""
    counts, m, rng = 4 ** np.arange(5), 64, run.rng()
    X = (rng.normal(size=(N, counts[-1], 2)) @ [1, 1j]) * (rng.random((N, counts[-1])) < 0.05)
    X = jnp.asarray(X / np.linalg.norm(X, axis=0))

    def trial(key: Array) -> Array:
        errors = jnp.abs((jnp.abs(jsk.srft(key, m, N, replace=True) @ X) ** 2).sum(0) - 1)
        return jnp.stack([errors[:count].max() for count in counts])

    def measure(key: Array, _: int) -> dict[str, Any]:
        return {"q90": np.quantile(np.asarray(jsk.monte_carlo(key, trial, run.trials)), 0.9, 0)}

    eps, shape = run.sweep("fourier", [m], measure)["q90"][0], np.sqrt(np.log(counts / 0.1) / m)
    c = (eps / shape).mean()
    plots.series(ax, counts, eps, "srft, with replacement", "srft")
    plots.theory(ax, counts, c * shape, f"c·√(ln(M/δ)/m), fitted c = {c:.2f}", ":")
    title, y = f"Fourier maps on M complex vectors, m = {m}", "worst squared distortion, δ = 0.1"
    plots.describe(ax, title, "M", y, log="x")


def experiment(run: Run) -> Figure:
    figure, axes = plots.panels("Johnson–Lindenstrauss maps", 2, 3)
    points = data.patches(run.rng(), 40, 13).T
    single_vectors(run, axes[:3])
    distances(run, axes[3], points)
    calibration(run, axes[4], points)
    fourier(run, axes[5])
    return figure


if __name__ == "__main__":
    on_data = OnData(own_data.distances, finds_sizes=True, samples_points=True)
    launch("jl", experiment, trials=1000, on_data=on_data)
