"""Solve a real least-squares problem three ways, and measure four families' distortion on it.

The problem is to predict the centre value of each 11×11×3 patch of a photograph from the other
362 values, unless --data gives another.
"""

from experiments.harness import data_options

if __name__ == "__main__":
    data_options.read_first(right_side=True)

import argparse
import functools
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.linalg
import scipy.optimize
from jax import Array
from matplotlib.figure import Figure
from tqdm import tqdm

import jaxsketch as jsk
from experiments.harness import data, plots
from experiments.harness.accuracy import backward_error
from experiments.harness.cli import whole_number
from experiments.harness.loader import DataError
from experiments.harness.results import kernels
from experiments.harness.timing import timed

VECTORS = 32
LEVEL = 0.95
SIZES = 8
FAMILIES = ("gaussian", "countsketch", "srht", "row_sampling")


def compare_solvers(key: Array, A: np.ndarray, b: np.ndarray, bar: tqdm) -> list[str]:
    """A table of time, residual and backward error, and a line that sums it up."""
    n, d = A.shape
    S, on_device = jsk.sparse_sign(key, min(20 * d, n), n), jax.device_put((A, b))
    ours = {
        "jsk.lstsq": functools.partial(jsk.lstsq, key),
        f"jsk.sketch_and_solve, m={S.shape[0]}": functools.partial(jsk.sketch_and_solve, S),
    }
    rows = []
    for name, solver in ours.items():
        bar.set_description(name)
        runs = [timed(functools.partial(solver, *on_device)) for _ in range(2)]
        result, status = runs[-1][0], jsk.Status(int(runs[-1][0].status))
        name += "" if result.converged else f" ({status.name})"
        rows.append((name, np.asarray(result.x), runs[1][1], runs[0][1]))
        bar.update()
    bar.set_description("scipy.linalg.lstsq")
    solution, seconds = timed(lambda: scipy.linalg.lstsq(A, b))
    rows.append(("scipy.linalg.lstsq", solution[0], seconds, seconds))
    bar.update()

    bar.set_description("backward errors")
    error, residuals = backward_error(A, b), [np.linalg.norm(A @ row[1] - b) for row in rows]
    bar.update()
    lines = [f"{'':32}{'first call':>11}{'warm call':>11}{'residual':>23}{'backward error':>16}"]
    for (name, x, warm, first), residual in zip(rows, residuals, strict=True):
        lines.append(f"{name:32}{first:9.3f} s{warm:9.3f} s{residual:23.15e}{error(x):16.1e}")
    gap = abs(residuals[0] - residuals[2]) / (residuals[2] or 1)
    speed = rows[2][2] / rows[0][2]
    return [
        *lines,
        f"Once warm, lstsq ran at {speed:.2g}× SciPy's speed; their residuals differ by {gap:.1e}.",
    ]


def gaussian_quantile(m: int, vectors: int) -> Any:
    """The distortion that the χ² tails, summed over the vectors, give a chance of 1 − LEVEL."""

    def excess(eps: float) -> float:
        return vectors * jsk.bounds.norm_tail(eps, m, exact=True) - (1 - LEVEL)

    return scipy.optimize.brentq(excess, 1e-9, 0.999) if excess(0.999) < 0 else np.nan


def plot_distortion(key: Array, A: np.ndarray, noun: str, trials: int, bar: tqdm) -> Figure:
    rows = np.random.default_rng(0).permutation(len(A))
    X = A[rows[:VECTORS], :2048].T
    if A.shape[1] < 32:  # The rows are too short to be worth shortening.
        X, noun = A[rows[:512]], "columns of A"
    n, count = X.shape
    ms = np.unique(np.ceil(min(n, 512) * np.geomspace(1 / 40, 0.9, SIZES))).astype(int)
    curves = {}
    for name in FAMILIES:
        bar.set_description(name)
        curves[name] = jsk.distortion_curve(key, jsk.FAMILIES[name], X, ms, trials=trials)
        bar.update()
    figure, (ax,) = plots.panels(f"Distortion of {count} {noun}, in {n} dimensions", 1, 1)
    figure.set_size_inches(7.5, 5.4)
    jsk.plot.distortion(curves, q=LEVEL, ax=ax)
    sizes = np.arange(ms[0], ms[-1] + 1)
    levels = [gaussian_quantile(m, count) for m in sizes]
    plots.theory(ax, sizes, levels, "proven for gaussian, on any data")
    y = f"worst |‖Sx‖/‖x‖ − 1|, {LEVEL:.0%} quantile"
    plots.describe(ax, f"{trials} sketches per point", "sketch size m", y)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.demo", description=__doc__)
    add = parser.add_argument
    data_options.add_data_options(parser)
    add("--seed", type=whole_number(0), default=0, help="the seed of the sketches (default: 0)")
    add("--trials", type=whole_number(1), default=200, help="sketches per point (default: 200)")
    add("--out", type=Path, default=Path("results"), help="the output folder (default: results)")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if (own := data_options.data_from(args, right_side=True)) is None:
        A, b = data.centre_regression(data.patch_grid(11).reshape(-1, 363))
    else:
        try:
            A, b = own.system()
        except DataError as error:
            sys.exit(str(error))
        print(own)
    try:
        args.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        sys.exit(f"Cannot use {args.out}: {error.strerror}. Choose another --out.")

    key, noun = jax.random.key(args.seed), "image patches" if args.data is None else "rows of A"
    print(
        f"Least squares on {A.shape[0]:,} × {A.shape[1]:,}, {A.dtype}; kernels: {kernels()}",
        flush=True,
    )
    with tqdm(total=4 + len(FAMILIES), leave=False) as bar:
        bar.write("\n".join(compare_solvers(key, A, b, bar)))
        plots.save(plot_distortion(key, A, noun, args.trials, bar), args.out / "demo.png")
    print(f"Wrote {args.out / 'demo.png'}")


if __name__ == "__main__":
    main()
