"""How well does a sketch precondition, how fast do the iterations run, and are they stable?"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from jax import Array
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxsketch as jsk
from experiments.harness import data, plots
from experiments.harness.accuracy import backward_error
from experiments.harness.run import Run, launch

N, D = 4000, 30
METHODS = ("cg", "momentum", "refinement")


def problem(run: Run, kappa: float, misfit: float) -> tuple[np.ndarray, np.ndarray]:
    rng = run.rng()
    A = data.conditioned(rng, N, D, kappa)
    Q, noise = np.linalg.qr(A)[0], rng.normal(size=N) / N**0.5
    b = A @ rng.normal(size=D) + misfit * (noise - Q @ (Q.T @ noise))
    return A.astype(run.dtype), b.astype(run.dtype)


def condition_numbers(run: Run, ax: Axes) -> None:
    A = problem(run, run.eps**-0.3, 0)[0]
    kappa, ms = np.linalg.cond(A.astype(float)), run.points([2 * D, 6 * D, 20 * D])
    A, U = jnp.asarray(A), jnp.asarray(np.linalg.qr(A.astype(float))[0])

    def measure(key: Array, m: int) -> dict[str, Any]:
        def trial(key: Array) -> dict[str, Array]:
            S = jsk.sparse_sign(key, m, N)
            return {
                "after": jnp.linalg.cond(A @ jsk.preconditioner(S, A).todense()),
                "sketch": jnp.linalg.cond(S @ A) / kappa,
                "eps": jnp.abs(jnp.linalg.svd(S @ U, compute_uv=False) - 1).max(),
            }

        return jsk.monte_carlo(key, trial, run.trials)

    found = {name: x.ravel() for name, x in run.sweep("conditioning", ms, measure).items()}
    eps, rounding = found["eps"], 1 + 10 * run.eps * kappa**2
    for name, label, style in (("after", "κ(AR⁻¹)", "sparse_sign"), ("sketch", "κ(SA)/κ(A)", 0)):
        run.check(label, found[name] * (1 - eps) <= (1 + eps) * rounding)
        plots.series(ax, eps, found[name], label, style, linestyle="", markersize=2)
    fine = np.linspace(0.15, 0.85, 50)
    plots.theory(ax, fine, (1 + fine) / (1 - fine), "(1 + ε)/(1 − ε)")
    title = f"sparse_sign at m = {', '.join(f'{m // D}d' for m in ms)}; κ(A) = {kappa:.0e}"
    plots.describe(ax, title, "ε, the distortion of the sketch", "condition number", log="y")


def convergence(run: Run, ax: Axes, ratio: int) -> None:
    (A, b), steps = problem(run, 100, 1), np.arange(15)
    U = np.linalg.qr(A.astype(float))[0]

    def measure(key: Array, _: int) -> dict[str, Any]:
        S = jsk.sparse_sign(key, ratio * D, N)
        P = jsk.preconditioner(S, A)

        def error(method: str, limit: int) -> Any:
            x = jsk.lstsq(key, A, b, preconditioner=P, method=method, max_steps=limit).x
            return np.linalg.norm(U.T @ (A @ np.asarray(x, float) - b))

        errors = {method: [error(method, limit) for limit in steps.tolist()] for method in METHODS}
        return errors | {"eps": np.abs(np.linalg.svdvals(np.asarray(S @ U)) - 1).max()}

    found = run.sweep("convergence", [ratio], measure)
    eps, errors = found["eps"][0], {name: found[name][0] / found[name][0, 0] for name in METHODS}
    plain, floor = (1 - eps) ** -2 - 1, 1e3 * run.eps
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


def solve_four_ways(run: Run, key: Array, kappa: float) -> dict[str, Any]:
    (A, b), m = problem(run, kappa, 1e-3), 12 * D
    Q, R = map(np.asarray, jnp.linalg.qr(A))
    W = np.asarray(jsk.preconditioner(jsk.sparse_sign(key, m, N), A).todense())
    AW = scipy.sparse.linalg.aslinearoperator(A) @ scipy.sparse.linalg.aslinearoperator(W)
    solutions = {
        "jsk.lstsq": jsk.lstsq(key, A, b, m=m).x,
        "Householder QR": scipy.linalg.solve_triangular(R, Q.T @ b),
        "normal equations": np.linalg.lstsq(A.T @ A, A.T @ b, rcond=0)[0],
        "one round of LSQR from zero": W @ scipy.sparse.linalg.lsqr(AW, b, 0, 0, 0, 0, 100)[0],
    }
    error = backward_error(A, b)
    return {name: error(x) for name, x in solutions.items()}


def stability(run: Run, ax: Axes) -> None:
    kappas = run.points(list(10.0 ** np.arange(13 if run.dtype == np.float64 else 6)))
    found = run.sweep("stability", kappas, functools.partial(solve_four_ways, run))
    run.check("stability", found["jsk.lstsq"] <= 10 * np.maximum(found["Householder QR"], run.eps))
    for style, (name, errors) in enumerate(found.items()):
        plots.rates(ax, kappas, errors, name, style)
    plots.theory(ax, kappas, np.full(len(kappas), run.eps), "machine epsilon", ":")
    plots.describe(ax, f"Stability on {N}×{D} problems, m = 12d", "κ(A)", "backward error")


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
    condition_numbers(run, axes[0])
    convergence(run, axes[1], 40)
    convergence(run, axes[2], 6)
    stability(run, axes[3])
    derivative(run, axes[4])
    axes[5].remove()
    return figure


if __name__ == "__main__":
    launch("preconditioning", experiment, trials=200)
