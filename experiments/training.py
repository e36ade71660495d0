"""Does a sketch shorten the training of a network that ends in a ridge regression?

The network learns features for denoising photographs. Each step fits many clean patches on
the features of noisy copies, and descends the error of that fit on other patches. Training sees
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
from matplotlib.figure import Figure
from sklearn.datasets import load_sample_images
from tqdm import tqdm

import jaxsketch as jsk
from experiments.harness import data, plots
from experiments.harness.by_hand import by_hand
from experiments.harness.cli import launch
from experiments.harness.run import Run
from experiments.harness.timing import timed

WIDTH, NOISE = 5, 0.1  # Of a patch; and the noise's standard deviation, where white is 1.
QUERIES, BATCH = 2048, 256
SECONDS = 50
LAYERS = ("hand-written", "exact", "sketched")

Patches = tuple[Array, Array]  # Noisy patches, and the clean ones.


class Sizes(NamedTuple):
    support: int
    features: int
    m: int
    steps: int  # Training ends after this many, or after SECONDS.


FULL = Sizes(32_768, 1024, 8192, 1000)
QUICK = Sizes(4096, 32, 1024, 16)


def noisy_patches(rng: np.random.Generator, grids: list[np.ndarray], count: int) -> Patches:
    """In units of the noise, and with the mean colour of each noisy patch taken out."""
    clean = np.concatenate(
        [data.draw_patches(rng, grid, -(-count // len(grids))) for grid in grids]
    )
    clean = rng.permutation(clean)[:count].reshape(count, WIDTH**2, 3) / NOISE
    noisy = clean + rng.normal(size=clean.shape)
    colour = noisy.mean(1, keepdims=True)
    inputs, targets = (jnp.asarray((x - colour).reshape(count, -1)) for x in (noisy, clean))
    return inputs, targets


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
        predictions = Q @ by_hand(A, B, ridge)
    else:
        S = jsk.countsketch(key, m, len(A)) if layer == "sketched" else None
        predictions = jsk.ridge_layer(S, A, B, Q, ridge=ridge)
    return jnp.mean((predictions - query[1]) ** 2)


def train(run: Run, sizes: Sizes, _: Array, layer: str) -> dict[str, Any]:
    """Every layer gets the same start and the same patches."""
    rng, key, optimiser = run.rng(), jax.random.key(run.seed), optax.adam(5e-2)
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
    scored, quality, seconds = [0], [decibels(parameters)], [0.0]
    for number in range(1, sizes.steps + 1):
        one_step = functools.partial(program, parameters, state, *batch(number))
        (parameters, state), took = timed(one_step)
        seconds.append(took)
        last = sum(seconds) >= SECONDS or number == sizes.steps
        if last or number >= 1.3 * scored[-1] + 2:
            scored.append(number)
            quality.append(decibels(parameters))
        if last:
            break
    return {"steps": scored, "psnr": quality, "seconds": seconds, "compile_seconds": compiling}


def experiment(run: Run) -> Figure:
    sizes = QUICK if run.quick else FULL
    title = f"Learning to denoise through a ridge fit of {sizes.support:,}×{sizes.features:,}"
    figure, (curves, costs) = plots.panels(title, 1, 2)
    measure = functools.partial(train, run, sizes)
    bar = tqdm(LAYERS, "training", disable=not run.writes)
    found = [run.point("denoising", layer, measure) for layer in bar]
    psnr = [dict(zip(each["steps"], map(float, each["psnr"]), strict=True)) for each in found]
    run.check("training helps", [each[max(each)] > each[0] for each in psnr[1:]])
    gaps = [abs(psnr[0][step] - psnr[1][step]) for step in psnr[0].keys() & psnr[1].keys()]
    run.check("the exact layer trains as the hand-written one", np.less(gaps, 0.05))

    labels = ["Cholesky by hand", "ridge_layer, exact", f"ridge_layer, countsketch m = {sizes.m:,}"]
    for style, (label, each) in enumerate(zip(labels, found, strict=True)):
        elapsed, quality = np.cumsum(each["seconds"])[each["steps"]], list(psnr[style].values())
        plots.series(curves, elapsed, quality, label, style)
        run.conclusion.append(
            f"{label}: {quality[-1]:.2f} dB after {each['steps'][-1]} steps in {elapsed[-1]:.0f} s"
            f", and {each['compile_seconds']:.1f} s to compile"
        )
    title = "Adam on the features and the ridge"
    plots.describe(curves, title, "seconds of training", "held-out PSNR, dB", log="")
    colours = [line.get_color() for line in curves.lines]
    bars = costs.bar(LAYERS, [np.median(each["seconds"][1:]) for each in found], color=colours)
    costs.bar_label(bars, fmt="%.2g")
    plots.describe(costs, "Time per step", "layer", "seconds, median", log="")
    return figure


if __name__ == "__main__":
    launch("training", experiment, trials=100)
