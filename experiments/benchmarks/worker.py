"""What the process of one case runs."""

from typing import Any

import jax

from experiments.benchmarks.cases import CASES
from experiments.benchmarks.contest import hold
from experiments.benchmarks.growth import growth
from experiments.harness import results


def measure(name: str, rounds: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """The measurements of a case, and the environment they were made in."""
    jax.config.update("jax_enable_x64", True)
    if name in CASES:
        found = hold(CASES[name](), rounds)
    else:
        found = growth(name.removeprefix("growth of "), rounds)
    return results.plain(found), results.environment()
