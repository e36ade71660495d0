"""Why do sampling and very sparse maps fail on spiky vectors, and how does HD repair them?"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxsketch as jsk
from experiments.harness import plots
from experiments.harness.cli import launch
from experiments.harness.run import Run, rate_above
from jaxsketch import bounds

N, M = 1024, 128
EPS = 0.5  # On squared lengths.
SUPPORTS = 2 ** np.arange(10)


def spiky_vectors() -> Array:
    """Unit columns with k equal entries, for each k in SUPPORTS. So ‖x‖∞² = 1/k."""
    return jnp.asarray((np.arange(N)[:, None] < SUPPORTS) / np.sqrt(SUPPORTS))


def before_and_after(run: Run, quantiles: Axes, failures: Axes) -> None:
    X, density = spiky_vectors(), 1 / 256
    maps = {
        "row_sampling": jsk.row_sampling,
        "achlioptas": functools.partial(jsk.achlioptas, density=density),
    }

    def measure(key: Array, name: str) -> dict[str, Any]:
        def trial(key: Array) -> Array:
            first, second = jax.random.split(key)
            S, signs = maps[name](first, M, N), jax.random.rademacher(second, (N, 1), X.dtype)
            return jnp.stack([jnp.abs(((S @ Y) ** 2).sum(0) - 1) for Y in (X, jsk.fwht(signs * X))])

        samples = np.asarray(jsk.monte_carlo(key, trial, run.trials))
        return {"rms": np.sqrt((samples**2).mean(0)), "rate": rate_above(samples, EPS)}

    found = run.sweep("spiky vectors", list(maps), measure)
    for name, rms, rate in zip(maps, found["rms"], found["rate"], strict=True):
        label = f"{name}, density 1/256" if name == "achlioptas" else name
        for ax, (before, after) in ((quantiles, rms), (failures, rate)):
            plots.rates(ax, SUPPORTS, before, label, name)
            plots.rates(
                ax, SUPPORTS, after, f"{label}, after HD", name, linestyle="--", mfc="white"
            )

    # Each sampled row adds n·xᵢ²/m, which lies between 0 and n/(k·m).
    variances = (N / SUPPORTS - 1) / M
    bound = [
        bounds.bernstein_tail(EPS, v, N / k / M) for v, k in zip(variances, SUPPORTS, strict=True)
    ]
    run.check_rate("uniform sampling", found["rate"][0, 0], bound)
    plots.theory(quantiles, SUPPORTS, np.sqrt(variances), "exact for sampling, √((n/k − 1)/m)", "-")
    plots.theory(failures, SUPPORTS, bound, "Bernstein bound for sampling")
    x = "k, the number of equal nonzeros in x"
    title = f"Spiky vectors, n = {N}, m = {M}"
    plots.describe(quantiles, title, x, "RMS squared distortion", ylim=(0.05, 5))
    y, low = f"P(squared distortion > {EPS})", 0.1 / run.trials
    plots.describe(failures, "Sampling needs m ≫ n‖x‖∞²/‖x‖²", x, y, ylim=(low / 3, 1.5))


def sign_sums(run: Run, ax: Axes) -> None:
    X, ts = spiky_vectors()[:, np.array([2, 9])], np.linspace(0.25, 4, 16) - 0.01

    def measure(key: Array, _: int) -> dict[str, Any]:
        sums = jsk.monte_carlo(key, lambda key: (jsk.rademacher(key, 1, N) @ X)[0], run.trials)
        return {"rate": rate_above(np.abs(sums)[:, :, None], ts)}

    rates, bound = (
        run.sweep("sign sums", [N], measure)["rate"][0],
        list(map(bounds.sign_sum_tail, ts)),
    )
    run.check_rate("sign-sum tail", rates, bound)
    for style, (k, rate) in enumerate(zip((4, 512), rates, strict=True)):
        plots.rates(ax, ts, rate, f"{k} equal terms", style)
    plots.theory(ax, ts, bound, "2·exp(−t²/2)")
    plots.describe(ax, "Sums of random signs", "t", "P(|Σσᵢaᵢ| > t‖a‖)", log="y")


def largest_entries(run: Run, ax: Axes) -> None:
    x, ts, constants = spiky_vectors()[:, 8], np.linspace(2.5, 7, 19), {"srht": 1, "srct": 2**0.5}

    def measure(key: Array, name: str) -> dict[str, Any]:
        def trial(key: Array) -> Array:  # With m = n, the sketch is HD with its rows permuted.
            return jnp.abs(jsk.FAMILIES[name](key, N, N) @ x).max() * N**0.5

        return {"rate": rate_above(jsk.monte_carlo(key, trial, run.trials)[:, None], ts)}

    rates = run.sweep("flattening", list(constants), measure)["rate"]
    for (name, K), rate, line in zip(constants.items(), rates, ("--", "-."), strict=True):
        bound = [bounds.flattening_tail(t / N**0.5, N, K=K) for t in ts]
        run.check_rate(f"flattening, {name}", rate, bound)
        plots.rates(ax, ts, rate, f"H of {name}", name)
        plots.theory(ax, ts, bound, f"bound for {name}, K = {K:.3g}", line)
    y, low = "P(‖HDx‖∞ > t‖x‖/√n)", 0.1 / run.trials
    plots.describe(ax, "The largest entry after HD", "t", y, log="y", ylim=(low, 1.5))


def experiment(run: Run) -> Figure:
    figure, axes = plots.panels("Flattening", 2, 2)
    before_and_after(run, axes[0], axes[1])
    sign_sums(run, axes[2])
    largest_entries(run, axes[3])
    return figure


if __name__ == "__main__":
    launch("flattening", experiment, trials=10_000)
