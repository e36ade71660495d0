"""How well does a sketch precondition, how fast do the iterations run, and are they stable?"""

from experiments.harness import data_options

if __name__ == "__main__":
    data_options.read_first(right_side=True)

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from jax import Array
from jax.tree_util import Partial
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxsketch as jsk
from experiments.harness import data, plots
from experiments.harness.accuracy import backward_error
from experiments.harness.cli import OnData, launch
from experiments.harness.loader import Data
from experiments.harness.run import Run
from experiments.harness.span import independent_columns, unit_columns, unit_residual

N, D = 4000, 30
METHODS = ("cg", "momentum", "refinement")


def problem(run: Run, kappa: float, misfit: float) -> tuple[np.ndarray, np.ndarray]:
    rng = run.rng()
    A = data.conditioned(rng, N, D, kappa)
    Q, noise = np.linalg.qr(A)[0], rng.normal(size=N) / N**0.5
    b = A @ rng.normal(size=D) + misfit * (noise - Q @ (Q.T @ noise))
    return A.astype(run.dtype), b.astype(run.dtype)


def condition_numbers(run: Run, ax: Axes, A: np.ndarray) -> None:
    (n, d), (U, R) = A.shape, np.linalg.qr(A.astype(np.result_type(A, float)))
    kappa, ms = np.linalg.cond(R), run.points([2 * d, 6 * d, 20 * d])
    arrays = jnp.asarray(A), jnp.asarray(U), jnp.asarray(R)

    def trial(m: int, A: Array, U: Array, R: Array, key: Array) -> dict[str, Array]:
        S = jsk.sparse_sign(key, m, n)
        return {
            "after": jnp.linalg.cond(R @ jsk.preconditioner(S, A).todense()),
            "sketch": jnp.linalg.cond(S @ A) / kappa,
            "eps": jnp.abs(jnp.linalg.svd(S @ U, compute_uv=False) - 1).max(),
        }

    def measure(key: Array, m: int) -> dict[str, Any]:
        return jsk.monte_carlo(key, Partial(functools.partial(trial, m), *arrays), run.trials)

    found = {name: x.ravel() for name, x in run.sweep("conditioning", ms, measure).items()}
    eps, rounding = found["eps"], 1 + 10 * run.eps * kappa**2
    lost = eps > 1 - run.eps**0.5  # Such a sketch may have no preconditioner, and no bound.
    for name, label, style in (("after", "κ(AR⁻¹)", "sparse_sign"), ("sketch", "κ(SA)/κ(A)", 0)):
        run.check(label, lost | (found[name] * (1 - eps) <= (1 + eps) * rounding))
        plots.series(ax, eps, found[name], label, style, linestyle="", markersize=2)
    fine = np.linspace(0.15, 0.85, 50)
    plots.theory(ax, fine, (1 + fine) / (1 - fine), "(1 + ε)/(1 − ε)")
    title = f"sparse_sign at m = {', '.join(f'{m // d}d' for m in ms)}; κ(A) = {kappa:.0e}"
    plots.describe(ax, title, "ε, the distortion of the sketch", "condition number", log="y")


def convergence(run: Run, ax: Axes, ratio: int, A: np.ndarray, b: np.ndarray) -> None:
    (n, d), double, steps = A.shape, np.result_type(A, float), np.arange(15)
    U = np.linalg.qr(A.astype(double))[0]

    def measure(key: Array, _: int) -> dict[str, Any]:
        S = jsk.sparse_sign(key, ratio * d, n)
        P = jsk.preconditioner(S, A)

        def error(method: str, limit: int) -> Any:
            x = jsk.lstsq(key, A, b, preconditioner=P, method=method, max_steps=limit).x
            return np.linalg.norm(U.conj().T @ (A @ np.asarray(x, double) - b))

        errors = {method: [error(method, limit) for limit in steps.tolist()] for method in METHODS}
        return errors | {"eps": np.abs(np.linalg.svdvals(np.asarray(S @ U)) - 1).max()}

    found = run.sweep("convergence", [ratio], measure)
    eps, start = found["eps"][0], max(found["cg"][0, 0], run.eps)
    errors = {name: found[name][0] / start for name in METHODS}
    # On a few rows a sketch can be exact, and then even the first error is rounding.
    plain, floor = (1 - eps) ** -2 - 1, 1e3 * run.eps * max(1, 0.1 / start)
    run.check(f"refinement rate, m = {ratio}d", errors["refinement"] <= plain**steps + floor)
    run.check(f"CG rate, m = {ratio}d", errors["cg"] <= 2 * eps**steps + floor)
    for style, method in enumerate(METHODS):
        plots.series(ax, steps, errors[method], method, style)
    plots.theory(ax, steps, plain**steps, "refinement: (1/(1 − ε)² − 1)ᵏ")
    plots.theory(ax, steps, 2 * eps**steps, "CG: 2εᵏ", "-.")
    title = f"Convergence at m = {ratio}d, where ε = {eps:.2f}"
    plots.describe(
        ax, title, "steps k", "‖A(x − x*)‖, relative to step 0", log="y", ylim=(1e-12, 1e4)
    )


def solve_four_ways(key: Array, A: np.ndarray, b: np.ndarray) -> dict[str, Any]:
    m, AH = 12 * A.shape[1], A.conj().T
    Q, R = map(np.asarray, jnp.linalg.qr(A))
    W = np.asarray(jsk.preconditioner(jsk.sparse_sign(key, m, len(A)), A).todense())
    AW = scipy.sparse.linalg.aslinearoperator(A) @ scipy.sparse.linalg.aslinearoperator(W)
    solutions = {
        "jsk.lstsq": jsk.lstsq(key, A, b, m=m).x,
        "Householder QR": scipy.linalg.solve_triangular(R, Q.conj().T @ b),
        "normal equations": np.linalg.lstsq(AH @ A, AH @ b, rcond=0)[0],
        "one round of LSQR from zero": W @ scipy.sparse.linalg.lsqr(AW, b, 0, 0, 0, 0, 100)[0],
    }
    error = backward_error(A, b)
    return {name: error(x) for name, x in solutions.items()}


def check_stability(run: Run, found: dict[str, np.ndarray]) -> None:
    run.check("stability", found["jsk.lstsq"] <= 10 * np.maximum(found["Householder QR"], run.eps))


def stability(run: Run, ax: Axes) -> None:
    kappas = run.points(list(10.0 ** np.arange(13 if run.dtype == np.float64 else 6)))
    found = run.sweep(
        "stability", kappas, lambda key, kappa: solve_four_ways(key, *problem(run, kappa, 1e-3))
    )
    check_stability(run, found)
    for style, (name, errors) in enumerate(found.items()):
        plots.rates(ax, kappas, errors, name, style)
    plots.theory(ax, kappas, np.full(len(kappas), run.eps), "machine epsilon", ":")
    plots.describe(ax, f"Stability on {N}×{D} problems, m = 12d", "κ(A)", "backward error")


def steps_needed(run: Run, ax: Axes) -> None:
    kappas = run.points(list(10.0 ** np.arange(9 if run.dtype == np.float64 else 5)))

    def measure(key: Array, kappa: float) -> dict[str, Any]:
        A, b = problem(run, kappa, 1e-3)
        plain = scipy.sparse.linalg.lsqr(A, b, 0, run.eps, run.eps, 0, 10_000)  # pyright: ignore[reportArgumentType]
        return {"jsk.lstsq, m = 12d": jsk.lstsq(key, A, b, m=12 * D).steps, "plain LSQR": plain[2]}

    for style, (name, steps) in enumerate(run.sweep("steps", kappas, measure).items()):
        plots.series(ax, kappas, steps, name, 3 * style)
    plots.describe(
        ax, "With a sketch, the steps hardly grow with κ", "κ(A)", "steps to rounding level"
    )


def derivative(run: Run, ax: Axes) -> None:
    """The gradient of Σx beside its closed form, which a QR evaluates in double precision."""
    kappas = np.array(run.points(list(10.0 ** np.arange(9 if run.dtype == np.float64 else 5))))
    gradient = jax.jit(jax.grad(lambda key, A, b: jsk.lstsq(key, A, b, m=12 * D).x.sum(), (1, 2)))

    def measure(key: Array, kappa: float) -> dict[str, Any]:
        A, b = problem(run, kappa, 1)
        found, (Q, R) = gradient(key, A, b), np.linalg.qr(A.astype(float))
        x, z = np.linalg.solve(R, Q.T @ b), np.linalg.solve(R.T, np.ones(D))
        exact = np.outer(b - Q @ (Q.T @ b), np.linalg.solve(R, z)) - np.outer(Q @ z, x), Q @ z
        errors = (
            np.linalg.norm(u - v) / np.linalg.norm(v) for u, v in zip(found, exact, strict=True)
        )
        return dict(zip("Ab", errors, strict=True))

    found = run.sweep("derivative", list(kappas), measure)
    for style, (name, errors) in enumerate(found.items()):
        run.check(f"gradient in {name}", errors <= 100 * kappas * run.eps)
        plots.series(ax, kappas, errors, f"gradient in {name}", style)
    plots.theory(ax, kappas, kappas * run.eps, "κ × machine epsilon", ":")
    plots.describe(
        ax, "The implicit derivative", "κ(A)", "relative difference from the closed form"
    )


def experiment(run: Run) -> Figure:
    figure, axes = plots.panels("Sketch-and-precondition", 2, 3)
    condition_numbers(run, axes[0], problem(run, run.eps**-0.3, 0)[0])
    A, b = problem(run, 100, 1)
    convergence(run, axes[1], 40, A, b)
    convergence(run, axes[2], 6, A, b)
    stability(run, axes[3])
    derivative(run, axes[4])
    steps_needed(run, axes[5])
    return figure


def on_data(run: Run, own: Data) -> Figure:
    """Rates of convergence depend on the span alone, and a basis shows them down to rounding."""
    A, U = independent_columns(run, own, run.eps)
    b = unit_columns(own.right_side())
    dtype = run.dtype if A.dtype == float else np.result_type(run.dtype, np.complex64)
    A, b, U, residual = (M.astype(dtype) for M in (A, b, U, unit_residual(run, U, b)))
    title = f"Sketch-and-precondition on a {len(A):,}×{A.shape[1]:,} problem, with unit columns"
    figure, axes = plots.panels(title, 2, 2)
    condition_numbers(run, axes[0], A)
    convergence(run, axes[2], 40, U, U.mean(1) + residual)
    convergence(run, axes[3], 6, U, U.mean(1) + residual)

    found = run.sweep("stability", ["own data"], lambda key, _: solve_four_ways(key, A, b))
    check_stability(run, found)
    errors = {name: max(error[0], run.eps**2) for name, error in found.items()}
    axes[1].bar_label(axes[1].barh(list(errors), list(errors.values())), fmt=" %.1e")
    limits = (min(errors.values()) / 100, max(errors.values()) * 100)
    plots.describe(axes[1], "Stability, m = 12d", "backward error", "", log="x", xlim=limits)
    run.conclusion += ["\nBackward errors:", *(f"{who:30}{e[0]:9.1e}" for who, e in found.items())]
    return figure


if __name__ == "__main__":
    launch("preconditioning", experiment, trials=200, on_data=OnData(on_data, right_side=True))
