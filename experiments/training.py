"""Does a sketch shorten the training of a network that ends in a ridge regression?

The network learns features for denoising photographs. Each step fits many clean patches on
the features of noisy copies, and descends the error of that fit on other patches. Training sees
scikit-learn's two photographs. Quality is that of an exact fit, on --trials batches of patches from
matplotlib's photograph. Times leave out compilation and scoring.

The rival to a sketch is to use fewer patches. So the same runs are made on data with uneven
leverage, in which a few patches are bright and the rest are dim.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.axes import Axes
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
SECONDS, LEAST_STEPS = 40, 24
BRIGHT, CONTRASTS = (
    0.003,
    (0.1, 30),
)  # In uneven data: their share; and the others' gain, and theirs.
LAYERS = {
    "hand-written": "Cholesky by hand",
    "exact": "ridge_layer, exact",
    "sketched": "ridge_layer, countsketch",
    "subsampled": "ridge_layer, random rows",
}

Patches = tuple[Array, Array]  # Noisy patches, and the clean ones.


class Sizes(NamedTuple):
    support: int
    features: int
    m: int
    steps: int  # Training ends after this many, or after both SECONDS and LEAST_STEPS.


FULL = Sizes(32_768, 1024, 8192, 1000)
QUICK = Sizes(4096, 32, 1024, 16)


def noisy_patches(
    rng: np.random.Generator, grids: list[np.ndarray], count: int, uneven: bool
) -> Patches:
    """In units of the noise, and with the mean colour of each noisy patch taken out."""
    clean = np.concatenate(
        [data.draw_patches(rng, grid, -(-count // len(grids))) for grid in grids]
    )
    clean = rng.permutation(clean)[:count].reshape(count, WIDTH**2, 3) / NOISE
    if uneven:
        clean = clean * np.take(CONTRASTS, rng.random((count, 1, 1)) < BRIGHT)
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
    ridge = jnp.exp(parameters["log_ridge"])
    if layer == "subsampled":  # The patches are in random order. The others skip the network too.
        support, ridge = (support[0][:m], support[1][:m]), ridge * m / len(support[0])
    A, Q = (
        jax.nn.relu(x @ parameters["weights"] + parameters["bias"]) for x, _ in (support, query)
    )
    B = support[1]
    if layer == "hand-written":
        predictions = Q @ by_hand(A, B, ridge)
    else:
        S = jsk.countsketch(key, m, len(A)) if layer == "sketched" else None
        predictions = jsk.ridge_layer(S, A, B, Q, ridge=ridge)
    return jnp.mean((predictions - query[1]) ** 2)


def train(run: Run, sizes: Sizes, uneven: bool, _: Array, layer: str) -> dict[str, Any]:
    """Every layer gets the same start and the same patches."""
    rng, key, optimiser = run.rng(), jax.random.key(run.seed), optax.adam(5e-2)
    photographs: Any = load_sample_images()
    seen = [data.patch_grid(WIDTH, pixels) for pixels in photographs.images]
    reference = noisy_patches(rng, seen, sizes.support, uneven)
    held_out = noisy_patches(rng, [data.patch_grid(WIDTH)], min(BATCH * run.trials, 2**17), uneven)
    held_out_error = jax.jit(error, static_argnums=(0, 1))

    def decibels(parameters: Any, fit: str = "exact") -> float:
        found = held_out_error(fit, sizes.m, parameters, reference, held_out, key)
        return -10 * np.log10(NOISE**2 * float(found))

    def step(parameters: Any, state: Any, *batch: Any) -> tuple[Any, Any]:
        slopes = jax.grad(functools.partial(error, layer, sizes.m))(parameters, *batch)
        updates, state = optimiser.update(slopes, state)
        return optax.apply_updates(parameters, updates), state

    def batch(number: int) -> tuple[Any, ...]:
        support, query = (
            noisy_patches(rng, seen, count, uneven) for count in (sizes.support, QUERIES)
        )
        return jax.block_until_ready((support, query, jax.random.fold_in(key, number)))

    parameters = initial_parameters(key, sizes.features)
    state = optimiser.init(parameters)
    program, compiling = timed(jax.jit(step).lower(parameters, state, *batch(0)).compile)
    scored, quality, seconds = [0], [decibels(parameters)], [0.0]
    for number in range(1, sizes.steps + 1):
        one_step = functools.partial(program, parameters, state, *batch(number))
        (parameters, state), took = timed(one_step)
        seconds.append(took)
        last = (sum(seconds) >= SECONDS and number >= LEAST_STEPS) or number == sizes.steps
        if last or number >= 1.3 * scored[-1] + 1:
            scored.append(number)
            quality.append(decibels(parameters))
        if last:
            break
    found = {"steps": scored, "psnr": quality, "seconds": seconds, "compile_seconds": compiling}
    return found | {"own_psnr": decibels(parameters, layer)}


def race(run: Run, sizes: Sizes, ax: Axes, name: str, layers: list[str]) -> dict[str, Any]:
    """Train with each layer, and draw its progress."""
    measure = functools.partial(train, run, sizes, name != "photographs")
    bar = tqdm(layers, name, disable=not run.writes)
    found = {layer: run.point(name, layer, measure) for layer in bar}
    for layer, each in found.items():
        elapsed, quality = np.cumsum(each["seconds"])[each["steps"]], np.array(each["psnr"], float)
        label = f"{LAYERS[layer]}; {each['compile_seconds']:.0f} s more to compile"
        plots.series(ax, elapsed[1:], quality[1:], label, list(LAYERS).index(layer))
        run.conclusion.append(
            f"{name}, {label}: {quality[-1]:.2f} dB after {each['steps'][-1]} steps in "
            f"{elapsed[-1]:.0f} s, and {float(each['own_psnr']):.2f} dB by its own fit"
        )
    x, y = "seconds of training, without compiling", "held-out PSNR of an exact fit, dB"
    plots.describe(ax, f"Training on {name}", x, y, log="x")
    return found


def experiment(run: Run) -> Figure:
    sizes = QUICK if run.quick else FULL
    title = f"Learning to denoise through a ridge fit of {sizes.support:,}×{sizes.features:,}"
    figure, axes = plots.panels(f"{title}, shrunk to m = {sizes.m:,} rows", 1, 3)
    even = race(run, sizes, axes[0], "photographs", list(LAYERS))
    uneven = race(run, sizes, axes[1], "uneven data", list(LAYERS)[2 if run.quick else 1 :])
    psnr = [dict(zip(e["steps"], map(float, e["psnr"]), strict=True)) for e in even.values()]
    run.check("training helps", [each[max(each)] > each[0] for each in psnr[1:]])
    gaps = [abs(psnr[0][step] - psnr[1][step]) for step in psnr[0].keys() & psnr[1].keys()]
    run.check("the exact layer trains as the hand-written one", np.less(gaps, 0.05))

    for place, layer in ((-0.2, "sketched"), (0.2, "subsampled")):
        losses = [float(f[layer]["psnr"][-1]) - float(f[layer]["own_psnr"]) for f in (even, uneven)]
        colour = axes[0].lines[list(LAYERS).index(layer)].get_color()
        bars = axes[2].bar(np.arange(2) + place, losses, 0.4, color=colour, label=LAYERS[layer])
        axes[2].bar_label(bars, fmt="%.1f")
    axes[2].set_xticks([0, 1], ["photographs", "uneven data"])
    plots.describe(
        axes[2], "What the smaller fit loses, after training", "", "dB below the exact fit", log=""
    )
    return figure


if __name__ == "__main__":
    launch("training", experiment, trials=100)
