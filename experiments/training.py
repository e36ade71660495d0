"""Can a feature network be trained through a sketched ridge layer, and what does a step cost?

Each episode fits a ridge classifier on 256 of scikit-learn's digits, about 25 of each class, and
scores it on others. Accuracy is over --trials episodes of images that training never saw.
"""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure
from sklearn.datasets import load_digits

import jaxsketch as jsk
from experiments.harness import plots
from experiments.harness.run import Run, launch

SUPPORT, QUERIES, HIDDEN, FEATURES = 256, 128, 64, 12
CHECKPOINTS = 8

Digits = tuple[Array, Array]


def initial_parameters(key: Array) -> dict[str, Array]:
    first, second = jax.random.split(key)
    return {
        "hidden": jax.random.normal(first, (64, HIDDEN)) / 64**0.5,
        "output": jax.random.normal(second, (HIDDEN, FEATURES)) / HIDDEN**0.5,
        "log_ridge": jnp.asarray(np.zeros(())),
        "log_gain": jnp.asarray(np.ones(())),
    }


def episode(m: int | None, parameters: Any, digits: Digits, key: Array) -> tuple[Array, Array]:
    """The cross-entropy and the accuracy on the queries of one random episode."""
    first, second = jax.random.split(key)
    chosen = jax.random.permutation(first, len(digits[1]))[: SUPPORT + QUERIES]
    features = jax.nn.relu(digits[0][chosen] @ parameters["hidden"]) @ parameters["output"]
    labels = digits[1][chosen]
    scores = jsk.ridge_layer(
        None if m is None else jsk.sparse_sign(second, m, SUPPORT),
        features[:SUPPORT],
        jax.nn.one_hot(labels[:SUPPORT], 10),
        features[SUPPORT:],
        ridge=jnp.exp(parameters["log_ridge"]),
    )
    logits, truth = scores * jnp.exp(parameters["log_gain"]), labels[SUPPORT:]
    loss = optax.softmax_cross_entropy_with_integer_labels(logits, truth).mean()
    return loss, (scores.argmax(1) == truth).mean()


def train(run: Run, steps: int, key: Array, m: int | None) -> dict[str, Any]:
    images, labels = map(np.asarray, load_digits(return_X_y=True))
    seen, held_out = (
        (jnp.asarray(images[rows] / 8 - 0.6), jnp.asarray(labels[rows]))
        for rows in np.split(run.rng().permutation(len(labels)), [1200])
    )
    optimiser, one_episode = optax.adam(5e-3), functools.partial(episode, m)

    @jax.jit
    def step(parameters: Any, state: Any, number: int) -> tuple[Any, Any]:
        gradient = jax.grad(one_episode, has_aux=True)
        slopes, _ = gradient(parameters, seen, jax.random.fold_in(key, run.trials + number))
        updates, state = optimiser.update(slopes, state)
        return optax.apply_updates(parameters, updates), state

    def accuracy(parameters: Any) -> float:
        trial = jax.tree_util.Partial(one_episode, jax.device_get(parameters), held_out)
        return float(np.mean(np.asarray(jsk.monte_carlo(key, trial, run.trials)[1])))

    parameters = initial_parameters(jax.random.key(run.seed))
    state, accuracies, seconds = optimiser.init(parameters), [accuracy(parameters)], []
    for number in range(1, steps + 1):
        start = time.perf_counter()
        parameters, state = jax.block_until_ready(step(parameters, state, number))
        seconds.append(time.perf_counter() - start)
        if number % (steps // CHECKPOINTS) == 0:
            accuracies.append(accuracy(parameters))
    return {"accuracy": accuracies, "seconds": np.median(seconds)}


def experiment(run: Run) -> Figure:
    figure, (curves, costs) = plots.panels("Training through ridge_layer on digits", 1, 2)
    steps, ms = (80, [64]) if run.quick else (240, [None, 128, 64, 32])
    found = run.sweep("training", ms, functools.partial(train, run, steps))
    run.check("training helps", found["accuracy"][:, -1] > found["accuracy"][:, 0])
    labels = ["exact" if m is None else f"m = {m}" for m in ms]
    for style, (label, accuracy) in enumerate(zip(labels, found["accuracy"], strict=True)):
        x = np.linspace(0, steps, CHECKPOINTS + 1)
        plots.series(curves, x, accuracy, f"{label}: {accuracy[-1]:.1%}", style)
    title = f"{SUPPORT} support images, {FEATURES} features, sparse_sign"
    plots.describe(curves, title, "Adam steps", "held-out accuracy", log="")
    colours = [line.get_color() for line in curves.lines]
    costs.bar_label(costs.bar(labels, 1e3 * found["seconds"], color=colours), fmt="%.2f")
    plots.describe(costs, "Time per step", "solve", "milliseconds, median", log="")
    return figure


if __name__ == "__main__":
    launch("training", experiment, trials=100)
