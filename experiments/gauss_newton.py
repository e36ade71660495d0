"""Does damped Gauss–Newton train a physics-informed network sooner than Adam or L-BFGS?

The network solves −Δu = f on the unit square, with u = 0 on its edge and the known solution
u = sin(πx)·sin(2πy). The error is over --trials random points that training never sees.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from matplotlib.figure import Figure

import jaxsketch as jsk
from experiments.harness import plots
from experiments.harness.cli import launch
from experiments.harness.run import Run
from experiments.harness.timing import timed

WIDTHS, GRID = (2, 24, 24, 1), 20
CHECKPOINTS = 24

Layers = list[tuple[Array, Array]]
Step = Callable[[Layers, Any], tuple[Layers, Any]]


def solution(point: Array) -> Array:
    return jnp.sin(jnp.pi * point[0]) * jnp.sin(2 * jnp.pi * point[1])


def initial_layers(key: Array) -> Layers:
    shapes = list(itertools.pairwise(WIDTHS))
    return [
        (jax.random.normal(own, shape) / shape[0] ** 0.5, 0.1 * jax.random.normal(own, shape[1:]))
        for own, shape in zip(jax.random.split(key, len(shapes)), shapes, strict=True)
    ]


def network(layers: Layers, point: Array) -> Array:
    """The last factor makes it zero on the edge."""
    hidden = 2 * point - 1
    for weights, bias in layers[:-1]:
        hidden = jnp.tanh(hidden @ weights + bias)
    return (hidden @ layers[-1][0] + layers[-1][1])[0] * 16 * jnp.prod(point * (1 - point))


def residual(layers: Layers, point: Array) -> Array:
    laplacian = jnp.trace(jax.jacfwd(jax.jacfwd(network, 1), 1)(layers, point))
    return (laplacian + 5 * jnp.pi**2 * solution(point)) / GRID


def grid() -> Array:
    ticks = (1 - jnp.cos(jnp.pi * (jnp.arange(GRID) + 0.5) / GRID)) / 2
    return jnp.stack(jnp.meshgrid(ticks, ticks), -1).reshape(-1, 2)


def residuals(layers: Layers) -> Array:
    return jax.vmap(residual, (None, 0))(layers, grid())


def loss(layers: Layers) -> Array:
    return jnp.sum(residuals(layers) ** 2)


def by_rows(key: Array, layers: Layers, ridge: Array) -> Layers:
    """Each residual depends on one point, so a batch of gradients gives the matrix cheaply."""
    J = jax.vmap(lambda point: ravel_pytree(jax.grad(residual)(layers, point))[0])(grid())
    return ravel_pytree(layers)[1](jsk.lstsq(key, J, -residuals(layers), ridge=ridge).x)


def by_operator(key: Array, layers: Layers, ridge: Array) -> Layers:
    """J Jᴴ is never formed. A step that has not converged is still worth trying."""
    r, slope = jax.linearize(residuals, layers)
    J = jsk.operator(slope, layers)
    gram = jsk.operator(lambda y: J @ (J.H @ y), r)
    return J.H @ jsk.solve_psd(key, gram, -r, ridge=ridge, tol=1e-2, max_steps=50).x


def gauss_newton(direction: Callable[..., Layers], key: Array, layers: Layers) -> tuple[Step, Any]:
    """Levenberg's rule: damp less after a step that helps, and more in place of one that fails."""

    def step(layers: Layers, ridge: Array) -> tuple[Layers, Array]:
        trial: Any = optax.apply_updates(layers, direction(key, layers, ridge))
        helps = loss(trial) < loss(layers)
        kept = jax.tree.map(functools.partial(jnp.where, helps), trial, layers)
        return kept, jnp.clip(jnp.where(helps, ridge / 3, ridge * 4), 1e-14, 1e6)

    return step, jnp.ones(())


def adam(steps: int, key: Array, layers: Layers) -> tuple[Step, Any]:
    optimiser = optax.adam(optax.cosine_decay_schedule(1e-2, steps, 1e-3))

    def step(layers: Layers, state: Any) -> tuple[Any, Any]:
        updates, state = optimiser.update(jax.grad(loss)(layers), state)
        return optax.apply_updates(layers, updates), state

    return step, optimiser.init(layers)


def lbfgs(key: Array, layers: Layers) -> tuple[Step, Any]:
    optimiser = optax.lbfgs(memory_size=50)

    def step(layers: Layers, state: Any) -> tuple[Any, Any]:
        value, gradient = optax.value_and_grad_from_state(loss)(layers, state=state)
        updates, state = optimiser.update(
            gradient, state, layers, value=value, grad=gradient, value_fn=loss
        )
        return optax.apply_updates(layers, updates), state

    return step, optimiser.init(layers)


def train(run: Run, methods: dict[str, Any], _: Array, name: str) -> dict[str, Any]:
    """All start from the same network. Compiling is timed apart from the steps."""
    (prepare, steps), key = methods[name], jax.random.key(run.seed)
    layers, points = initial_layers(key), jnp.asarray(run.rng().uniform(size=(run.trials, 2)))
    step, state = prepare(key, layers)

    @jax.jit
    def advance(carry: tuple[Layers, Any], count: int) -> tuple[Layers, Any]:
        return jax.lax.fori_loop(0, count, lambda _, carry: step(*carry), carry)

    @jax.jit
    def error(layers: Layers) -> Array:
        truth = jax.vmap(solution)(points)
        found = jax.vmap(network, (None, 0))(layers, points)
        return jnp.linalg.norm(found - truth) / jnp.linalg.norm(truth)

    carry, compiling = timed(lambda: advance(advance((layers, state), 0), 0))
    errors, seconds = [], []
    marks = np.geomspace(max(steps / 300, 1), steps, CHECKPOINTS).round().astype(int)
    for count in np.diff(marks, prepend=0):
        carry, elapsed = timed(functools.partial(advance, carry, int(count)))
        errors.append(error(carry[0]))
        seconds.append(elapsed)
    return {"error": errors, "seconds": np.cumsum(seconds), "compile_seconds": compiling}


def experiment(run: Run) -> Figure:
    figure, (ax,) = plots.panels("A Poisson problem, by a network", 1, 1)
    figure.set_size_inches(7, 5.6)
    first_order = 300 if run.quick else 20_000
    methods = {
        "Gauss–Newton, lstsq": (functools.partial(gauss_newton, by_rows), 50 if run.quick else 300),
        "Gauss–Newton, solve_psd on an operator": (
            functools.partial(gauss_newton, by_operator),
            100,
        ),
        "L-BFGS": (lbfgs, first_order // 2),
        "Adam": (functools.partial(adam, first_order), first_order),
    }
    names = run.points(list(methods))
    found = run.sweep("timed training", names, functools.partial(train, run, methods))
    run.check("training helps", found["error"][:, -1] < found["error"][:, 0])
    run.check("Gauss–Newton ends below Adam", found["error"][0, -1] < found["error"][-1, -1])
    for style, name in enumerate(names):
        label = f"{name}; {found['compile_seconds'][style]:.0f} s more to compile"
        plots.series(ax, found["seconds"][style], found["error"][style], label, style)
    size = sum((inputs + 1) * outputs for inputs, outputs in itertools.pairwise(WIDTHS))
    title = f"{size} parameters, {GRID**2} collocation points, {run.dtype}"
    plots.describe(ax, title, "seconds, without compiling", "relative error in u")
    return figure


if __name__ == "__main__":
    launch("gauss_newton", experiment, trials=2000)
