"""Run batched calls side by side, in one program and from threads. A deadlock never returns."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import jaxsketch as jsk

key = jax.random.key(0)
first, second = np.random.default_rng(0).normal(size=(2, 32, 400, 64)).astype(np.float32)
solve = jax.vmap(lambda A: jsk.lstsq(key, A, A.sum(1)).x)
twice = jax.jit(lambda A, B: (solve(A), solve(B)))
others = jax.jit(
    jax.vmap(
        lambda A, key: (
            jax.grad(lambda A: jsk.svd(key, A, 40, power_steps=0)[1].sum())(A),
            jsk.orthogonal(key, 64, 400) @ A,
            jsk.srct(key, 64, 400) @ A,
        )
    )
)
keys = jax.random.split(key, 32)


def work(_):
    for _ in range(5):
        assert np.allclose(twice(first, second), 1, atol=1e-4)
    assert all(np.isfinite(part).all() for part in others(first, keys))


work(None)
with ThreadPoolExecutor(3) as pool:
    list(pool.map(work, range(3)))
