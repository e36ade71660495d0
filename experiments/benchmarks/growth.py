"""How time and memory grow with the number of rows."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxsketch as jsk
from experiments.benchmarks.contest import OURS, Compiled, Contest, hold

ROWS, COLUMNS, M = 100_000, 32, 64


def _sketch(name: str, key: Array, A: Array, _: Array) -> Array:
    return jsk.FAMILIES[name](key, M, len(A)) @ A


JOBS = {name: functools.partial(_sketch, name) for name in jsk.FAMILIES} | {
    "lstsq": jsk.lstsq,
    "sketch_and_solve": lambda key, A, b: jsk.sketch_and_solve(
        jsk.sparse_sign(key, 20 * COLUMNS, len(A)), A, b
    ),
    "l1_regression": jsk.l1_regression,
    "svd": lambda key, A, _: jsk.svd(key, A, 5),
    "leverage_scores": lambda _, A, __: jsk.leverage_scores(A),
}


def growth(name: str, rounds: int) -> dict[str, Any]:
    """The factors by which ten times the rows multiply the time, and the memory with A counted."""
    rng, programs, memory = np.random.default_rng(0), [], []
    for n in (ROWS, 10 * ROWS):
        A, b = jnp.asarray(rng.normal(size=(n, COLUMNS))), jnp.asarray(rng.normal(size=n))
        programs.append(Compiled(JOBS[name], jax.random.key(0), A, b))
        usage: Any = programs[-1].program.memory_analysis()
        memory.append(A.nbytes + usage.temp_size_in_bytes + usage.output_size_in_bytes)
    found = hold(Contest(programs[0], {"10n": programs[1]}, "", lambda _: None), rounds)
    if "ratio" not in found:
        return found
    seconds = found["contenders"][OURS]["seconds"]
    return {"seconds": seconds, "time": found["ratio"], "memory": memory[1] / memory[0]}
