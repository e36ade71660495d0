"""Does a sketch shorten the training of a network that ends in a ridge regression?

The network learns features for denoising photographs. Each step fits the clean centres of many
noisy patches on their features, and descends the error of that fit on other patches. Training sees
scikit-learn's two photographs. Quality is that of an exact fit, on --trials batches of patches from
matplotlib's photograph. Times leave out compilation and scoring.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.scipy.linalg import cho_factor, cho_solve
from matplotlib.figure import Figure
from sklearn.datasets import load_sample_images

import jaxsketch as jsk
from experiments.harness import data, plots
from experiments.harness.cli import launch
from experiments.harness.run import Run
from experiments.harness.timing import timed

WIDTH, NOISE = 5, 0.1  # Of a patch; and the noise's standard deviation, where white is 1.
QUERIES, BATCH = 2048, 256
LAYERS = ("hand-written", "exact", "sketched")

Patches = tuple[Array, Array]  # Noisy patches, and their clean centres.


class Sizes(NamedTuple):
    support: int
    features: int
    m: int
    checkpoints: tuple[int, ...]


FULL = Sizes(32_768, 1024, 8192, (0, 1, 2, 3, 4, 6, 8, 11, 15, 20, 25, 32, 40))
QUICK = Sizes(4096, 32, 1024, (0, 10, 30))


def noisy_patches(rng: np.random.Generator, grids: list[np.ndarray], count: int) -> Patches:
    """In units of the noise, and with the mean colour of each noisy patch taken out."""
    clean = np.concatenate(
        [data.draw_patches(rng, grid, -(-count // len(grids))) for grid in grids]
    )
    clean = rng.permutation(clean)[:count].reshape(count, WIDTH**2, 3) / NOISE
    noisy = clean + rng.normal(size=clean.shape)
    colour = noisy.mean(1, keepdims=True)
    inputs, targets = (noisy - colour).reshape(count, -1), (clean - colour)[:, WIDTH**2 // 2]
    return jnp.asarray(inputs), jnp.asarray(targets)


def initial_parameters(key: Array, features: int) -> dict[str, Array]:
    inputs = 3 * WIDTH**2
    return {
        "weights": jax.random.normal(key, (inputs, features)) / inputs**0.5,
        "bias": jnp.zeros(features),
        "log_ridge": jnp.asarray(np.log(100.0)),
    }


def error(
    layer: str, m: int, parameters: Any, support: Patches, query: Patches, key: Array
) -> Array:
    """The mean squared error on the queries, of a fit on the support."""
    A, Q = (
        jax.nn.relu(x @ parameters["weights"] + parameters["bias"]) for x, _ in (support, query)
    )
    B, ridge = support[1], jnp.exp(parameters["log_ridge"])
    if layer == "hand-written":
        gram = A.T @ A + ridge * jnp.eye(A.shape[1])
        predictions = Q @ cho_solve(cho_factor(gram), A.T @ B)
    else:
        S = jsk.countsketch(key, m, len(A)) if layer == "sketched" else None
        predictions = jsk.ridge_layer(S, A, B, Q, ridge=ridge)
    return jnp.mean((predictions - query[1]) ** 2)


def train(run: Run, sizes: Sizes, _: Array, layer: str) -> dict[str, Any]:
    """Every layer gets the same start and the same patches."""
    rng, key, optimiser = run.rng(), jax.random.key(run.seed), optax.adam(1e-2)
    photographs: Any = load_sample_images()
    seen = [data.patch_grid(WIDTH, pixels) for pixels in photographs.images]
    reference = noisy_patches(rng, seen, sizes.support)
    held_out = noisy_patches(rng, [data.patch_grid(WIDTH)], min(BATCH * run.trials, 2**17))
    held_out_error = jax.jit(functools.partial(error, "exact", sizes.m))

    def decibels(parameters: Any) -> float:
        return -10 * np.log10(
            NOISE**2 * float(held_out_error(parameters, reference, held_out, key))
        )

    def step(parameters: Any, state: Any, *batch: Any) -> tuple[Any, Any]:
        slopes = jax.grad(functools.partial(error, layer, sizes.m))(parameters, *batch)
        updates, state = optimiser.update(slopes, state)
        return optax.apply_updates(parameters, updates), state

    def batch(number: int) -> tuple[Any, ...]:
        support, query = (noisy_patches(rng, seen, count) for count in (sizes.support, QUERIES))
        return jax.block_until_ready((support, query, jax.random.fold_in(key, number)))

    parameters = initial_parameters(key, sizes.features)
    state = optimiser.init(parameters)
    program, compiling = timed(jax.jit(step).lower(parameters, state, *batch(0)).compile)
    quality, seconds = [decibels(parameters)], [0.0]
    for number in range(1, sizes.checkpoints[-1] + 1):
        (parameters, state), took = timed(
            functools.partial(program, parameters, state, *batch(number))
        )
        seconds.append(took)
        if number in sizes.checkpoints:
            quality.append(decibels(parameters))
    return {"psnr": quality, "seconds": seconds, "compile_seconds": compiling}


def experiment(run: Run) -> Figure:
    sizes = QUICK if run.quick else FULL
    title = f"Learning to denoise through a ridge fit of {sizes.support:,}×{sizes.features:,}"
    figure, (curves, costs) = plots.panels(title, 1, 2)
    found = run.sweep("denoising", LAYERS, functools.partial(train, run, sizes))
    psnr = found["psnr"]
    run.check("training helps", psnr[:, -1] > psnr[:, 0])
    run.check("the exact layer trains as the hand-written one", np.abs(psnr[0] - psnr[1]) < 0.05)

    labels = ["Cholesky by hand", "ridge_layer, exact", f"countsketch, m = {sizes.m:,}"]
    elapsed = np.cumsum(found["seconds"], axis=1)[:, list(sizes.checkpoints)]
    for style, label in enumerate(labels):
        plots.series(curves, elapsed[style], psnr[style], label, style)
        run.conclusion.append(
            f"{label}: {psnr[style, -1]:.2f} dB after {elapsed[style, -1]:.1f} s, and "
            f"{found['compile_seconds'][style]:.1f} s to compile"
        )
    title = f"{sizes.checkpoints[-1]} steps of Adam"
    plots.describe(curves, title, "seconds of training", "held-out PSNR, dB", log="")
    colours = [line.get_color() for line in curves.lines]
    bars = costs.bar(LAYERS, np.median(found["seconds"][:, 1:], axis=1), color=colours)
    costs.bar_label(bars, fmt="%.2g")
    plots.describe(costs, "Time per step", "layer", "seconds, median", log="")
    return figure


if __name__ == "__main__":
    launch("training", experiment, trials=100)
