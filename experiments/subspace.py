"""How many rows embed a whole subspace, when it is spread out and when it is coherent?

With --data, the subspace is the span of the matrix's columns.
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

N, D = 2048, 8
FAMILIES = ("gaussian", "sparse_sign", "shifted_sign", "countsketch", "srht", "row_sampling")

Family = Callable[[Array, int, int], jsk.Sketch]


def sample(run: Run, key: Array, family: Family, m: int, bases: list[Any], power: int = 1) -> Any:
    """Distortions, of shape (trials, bases). The bases are orthonormal, so σ(SU) gives them."""
    U = jnp.asarray(np.hstack(bases))

    def trial(key: Array) -> Array:
        images = jnp.split(family(key, m, len(U)) @ U, len(bases), axis=1)
        values = jnp.stack([jnp.linalg.svd(image, compute_uv=False) for image in images])
        return jnp.abs(values**power - 1).max(1)

    return np.asarray(jsk.monte_carlo(key, trial, run.trials))


def against_m(run: Run, axes: list[Axes]) -> None:
    bases = [data.orthonormal(run.rng(), N, D), data.coherent(run.rng(), N, D)]
    ms, delta = np.array(run.points([32, 128, 512])), 0.05

    def gordon(m: Any) -> Any:
        return (D**0.5 + np.sqrt(2 * np.log(2 / delta))) / np.sqrt(m)

    def measure(family: Family, key: Array, m: int) -> dict[str, Any]:
        samples = sample(run, key, family, m, bases)
        return {"q95": np.quantile(samples, 1 - delta, 0), "rate": rate_above(samples, gordon(m))}

    for name in FAMILIES:
        found = run.sweep(name, list(ms), functools.partial(measure, jsk.FAMILIES[name]))
        for ax, q95 in zip(axes, found["q95"].T, strict=True):
            plots.series(ax, ms, q95, name)
        if name == "gaussian":
            run.check_rate("Gaussian embedding", found["rate"], delta)
    for ax, kind in zip(axes, ("An incoherent", "A coherent"), strict=True):
        plots.theory(ax, ms, gordon(ms), "Gaussian bound, δ = 0.05")
        title = f"{kind} subspace, d = {D}"
        plots.describe(ax, title, "m", "distortion, 95% quantile", ylim=(0.05, 10))


def against_d(run: Run, ax: Axes) -> None:
    ds, ratio = run.points([4, 16, 64]), 16

    def measure(family: Family, key: Array, d: int) -> dict[str, Any]:
        return {"median": np.median(sample(run, key, family, ratio * d, [np.eye(512, d)]))}

    for name in FAMILIES[:4]:
        found = run.sweep(f"{name} against d", ds, functools.partial(measure, jsk.FAMILIES[name]))
        plots.series(ax, ds, found["median"], name)
    plots.theory(ax, ds, np.full(len(ds), ratio**-0.5), "√(d/m)", ":")
    title = f"Coherent subspaces at m = {ratio}d"
    plots.describe(ax, title, "d", "median distortion", log="x", ylim=(0, 1.1))


def tiles(run: Run, ax: Axes) -> None:
    """Subspaces laid out against the tiles of `shifted_sign`, which are m/4 rows long."""
    ms, d = run.points([128, 256, 512]), 16

    def measure(family: Family, key: Array, m: int) -> dict[str, Any]:
        w, i = m // 4, np.arange(d)
        layouts = (i % (d // 2) + w * (i // (d // 2)), w * i)
        bases = [np.equal.outer(np.arange(N), rows).astype(float) for rows in layouts]
        return {"q95": np.quantile(sample(run, key, family, m, bases), 0.95, 0)}

    for name in ("sparse_sign", "shifted_sign"):
        family = functools.partial(jsk.FAMILIES[name], nnz=4)  # pyright: ignore[reportCallIssue]
        found = run.sweep(f"{name} on tiles", ms, functools.partial(measure, family))
        for q95, label, line in zip(
            found["q95"].T, ("two runs", "spaced by m/4"), "-:", strict=True
        ):
            plots.series(ax, ms, q95, f"{name}, {label}", name, linestyle=line)
    plots.describe(ax, f"All the leverage in {d} rows, nnz = 4", "m", "distortion, 95% quantile")


def collisions(run: Run, ax: Axes) -> None:
    ms, eps = np.array(run.points([32, 128, 512, 2048])), 0.9

    def measure(key: Array, m: int) -> dict[str, Any]:
        samples = sample(run, key, jsk.countsketch, m, [np.eye(64, D)], power=2)
        return {"rate": rate_above(samples, eps)[0]}

    rate, bound = run.sweep("collisions", list(ms), measure)["rate"], (D * D + D) / (ms * eps**2)
    birthday = 1 - np.prod(1 - np.arange(D)[:, None] / ms, axis=0)
    run.check_rate("CountSketch embedding", rate, bound)
    run.check_rate("CountSketch collisions", rate, birthday, exact=True)
    plots.rates(ax, ms, rate, "countsketch")
    plots.theory(ax, ms, np.minimum(bound, 1), "(d² + d)/(mε²)")
    plots.theory(ax, ms, birthday, "chance that two of d rows collide", "-")
    plots.describe(ax, f"CountSketch needs d² rows, d = {D}", "m", f"P(squared distortion > {eps})")


def leverage(run: Run, ax: Axes) -> None:
    U, ms, eps = data.coherent(run.rng(), N, D), run.points([64, 128, 256, 512]), 0.5
    family = functools.partial(jsk.row_sampling, probs=np.asarray(jsk.leverage_scores(U)))

    def measure(key: Array, m: int) -> dict[str, Any]:
        return {"rate": rate_above(sample(run, key, family, m, [U], power=2), eps)[0]}

    def bound(sizes: Any) -> list[float]:
        return [bounds.matrix_chernoff_tail(eps, m, D, D - 1, D - 1) for m in sizes]

    rate = run.sweep("leverage", ms, measure)["rate"]
    run.check_rate("leverage sampling", rate, bound(ms))
    plots.rates(ax, ms, rate, "row_sampling by leverage", "row_sampling")
    plots.theory(ax, range(64, 513), bound(range(64, 513)), "matrix Chernoff bound")
    title = f"Leverage sampling on a coherent subspace, d = {D}"
    plots.describe(ax, title, "m", f"P(squared distortion > {eps})")


def flat_leverage(run: Run, ax: Axes) -> None:
    ds, delta = np.array([1, 2, 4, 8, 16, 32]), 0.05
    U = jnp.asarray(np.linalg.qr(run.rng().normal(size=(N, 32)) * (np.arange(N) < 64)[:, None])[0])
    bound = (np.sqrt(ds) + np.sqrt(8 * np.log(N / delta))) ** 2

    def trial(key: Array) -> Array:
        return N * jnp.cumsum((jsk.srht(key, N, N) @ U) ** 2, axis=1).max(0)[ds - 1]

    def measure(key: Array, _: int) -> dict[str, Any]:
        samples = np.asarray(jsk.monte_carlo(key, trial, run.trials))
        return {"q95": np.quantile(samples, 1 - delta, 0), "rate": rate_above(samples, bound)}

    found = run.sweep("flat leverage", [N], measure)
    run.check_rate("leverage after HD", found["rate"], delta)
    plots.series(ax, ds, N * np.cumsum(np.asarray(U) ** 2, axis=1).max(0)[ds - 1], "before HD", 0)
    plots.series(ax, ds, found["q95"][0], "after HD, 95% quantile", "srht")
    plots.theory(ax, ds, bound, "(√d + √(8·ln(n/δ)))², δ = 0.05")
    plots.describe(ax, f"HD flattens leverage, n = {N}", "d", "n × largest leverage score")


def net(run: Run, ax: Axes, d: int) -> None:
    """A greedy ε-net of a dense sample of the sphere, and Gaussian sketches that keep it."""
    radius, sphere = 0.25, run.rng().normal(size=(50_000, d))
    sphere /= np.linalg.norm(sphere, axis=1, keepdims=True)
    points, gaps = [], np.full(len(sphere), np.inf)
    while gaps.max() > 0.9 * radius:  # The margin covers the gaps in the sample itself.
        points.append(sphere[gaps.argmax()])
        gaps = np.minimum(gaps, np.linalg.norm(sphere - points[-1], axis=1))
    X = jnp.asarray(np.transpose(points))

    def trial(key: Array) -> dict[str, Array]:
        S = jsk.gaussian(key, 40, d)
        return {"net": jsk.distortion(S, X), "all": jsk.subspace_distortion(S, jnp.eye(d))}

    found = run.sweep("net", [d], lambda key, _: jsk.monte_carlo(key, trial, run.trials))
    on_net, everywhere = found["net"][0], found["all"][0]

    def bound(eps: np.ndarray) -> np.ndarray:  # (1 + ε)/(1 − ε) − 1, when the radius is ε too.
        return (eps + radius) / (1 - radius)

    run.check(f"net size, d = {d}", len(points) <= bounds.net_size(d, radius))
    run.check(f"net argument, d = {d}", everywhere <= bound(on_net))
    plots.series(ax, on_net, everywhere, "gaussian, m = 40", "gaussian", ls="", markersize=2)
    ends = np.array([0, 0.5])
    plots.theory(ax, ends, bound(ends), "bound from a ¼-net")
    title = f"A ¼-net of {len(points)} ≤ {bounds.net_size(d, radius)} points, d = {d}"
    plots.describe(ax, title, "distortion on the net", "distortion on the whole sphere", log="")


def experiment(run: Run) -> Figure:
    figure, axes = plots.panels("Subspace embeddings", 3, 3)
    against_m(run, axes[:2])
    against_d(run, axes[2])
    collisions(run, axes[3])
    leverage(run, axes[4])
    flat_leverage(run, axes[5])
    net(run, axes[6], 2)
    net(run, axes[7], 3)
    tiles(run, axes[8])
    return figure


if __name__ == "__main__":
    launch("subspace", experiment, trials=1000, on_data=OnData(own_data.span, finds_sizes=True))
