"""A small experiment, which the environment can kill halfway or give a false bound."""

import os

import jax

import jaxsketch as jsk
from experiments.harness import plots
from experiments.harness.cli import launch
from experiments.harness.run import rate_above


def experiment(run):
    def measure(key, t):
        if os.environ.get("DIE_AT") == str(t):
            os._exit(9)
        print("measuring", t)
        samples = jsk.monte_carlo(key, jax.random.normal, run.trials)
        return {"samples": samples, "rate": rate_above(samples, t), "odd": float("inf")}

    figure, (ax,) = plots.panels("Toy", 1, 1)
    found = run.sweep("tail", [0, 1], measure)
    run.check_rate("the tail bound", found["rate"], float(os.environ.get("BOUND", 0.5)))
    plots.series(ax, [0, 1], found["rate"], "gaussian")
    return figure


if __name__ == "__main__":
    launch("toy", experiment, trials=100)
