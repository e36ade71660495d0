"""Many independent trials, in batches, on all the devices."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jaxsketch._core import checks
from jaxsketch._core.program import as_pytree

T = TypeVar("T")

# The bytes that the largest array of a batch may take: a CPU wants it in cache.
_CPU_BUDGET = 2**22
_ACCELERATOR_BUDGET = 2**27


def monte_carlo(
    key: Array, trial: Callable[[Array], T], trials: int, *, batch_size: int | None = None
) -> T:
    """Stack `trial(jax.random.fold_in(key, i))` for i below `trials`.

    Trials are vmapped in batches, so memory does not grow with their number, and are shared out
    among all the devices (those of the mesh, if one is set). Neither changes the result beyond
    rounding. Each function object compiles once; to reuse that with other data, or to keep
    large data out of the program, bind it with `jax.tree_util.Partial` instead of a closure.

    Args:
        key: A PRNG key.
        trial: A function from a key to an array or a pytree of arrays.
        trials: How many to run.
        batch_size: Trials per batch on a device. By default, what fits a memory budget.

    Examples:
        >>> norm = lambda key: jnp.sum((jsk.gaussian(key, 20, 50) @ jnp.ones(50)) ** 2) / 50
        >>> round(float(jsk.monte_carlo(jax.random.key(0), norm, 2000).mean()), 1)
        1.0
    """
    key, trials = checks.key(key), checks.integer("trials", trials)
    if not callable(trial):
        raise TypeError(f"trial must be a function of a key, got {trial!r}.")
    if batch_size is not None:
        batch_size = checks.integer("batch_size", batch_size)
    trial = as_pytree(trial)
    mesh = _mesh_for(trial, key)
    if isinstance(mesh, Mesh):
        trial, key = jax.device_put((trial, key), NamedSharding(mesh, PartitionSpec()))
    results = _run(trial, key, trials, batch_size, mesh)
    if mesh is None:
        return results
    # CPU devices share threads. Those waiting to gather can starve a batched LAPACK call for ever.
    if not any(isinstance(x, Tracer) for x in jax.tree.leaves(results)):
        jax.block_until_ready(results)
    return _gather(results, trials, mesh)


@jax.jit
def _one(trial: Callable[[Array], T], key: Array) -> T:
    return trial(key)


def _mesh_for(trial: Callable[[Array], Any], key: Array) -> Mesh | AbstractMesh | None:
    """The devices to spread the trials over; None if the data is itself spread over them."""
    if jax.device_count() == 1:
        return None
    traced = _one.trace(trial, key)
    data = [*jax.tree.leaves((trial, key)), *traced.jaxpr.consts]
    arrays = [x for x in data if isinstance(x, Array)]
    if any(not isinstance(x, Tracer) and not x.sharding.is_fully_replicated for x in arrays):
        return None
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.empty:
        sharded = any(any(jax.typeof(x).sharding.spec) for x in arrays)
        return None if sharded or mesh.manual_axes else mesh
    # Inside a jit with no mesh, the caller has already chosen the devices.
    if isinstance(jnp.zeros(()) + 1, Tracer) or any(isinstance(x, Tracer) for x in arrays):
        return None
    if any(
        not jax.typeof(x).sharding.mesh.empty for x in traced.jaxpr.consts if isinstance(x, Array)
    ):
        return None
    return Mesh(np.array(jax.devices()), ("trials",))


def _largest_array(jaxpr: Any) -> int:
    """The bytes of the largest array that a program computes on this platform."""
    largest = 1
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        for aval in (variable.aval for variable in equation.outvars):
            if hasattr(aval, "dtype"):
                largest = max(largest, math.prod(aval.shape) * aval.dtype.itemsize)
        inner = jax.tree.leaves(list(equation.params.values()))
        if equation.params.get("branches_platforms") and jax.default_backend() != "tpu":
            inner = equation.params["branches"][-1:]
        largest = max([largest, *(_largest_array(x) for x in inner if hasattr(x, "eqns"))])
    return largest


@jax.jit(static_argnums=(2, 3, 4))
def _run(
    trial: Callable[[Array], T],
    key: Array,
    trials: int,
    batch_size: int | None,
    mesh: Mesh | AbstractMesh | None,
) -> T:
    share = -(-trials // (1 if mesh is None else mesh.size))

    def run_share(trial: Callable[[Array], T], key: Array, first: Array | int) -> T:
        budget = _CPU_BUDGET if jax.default_backend() == "cpu" else _ACCELERATOR_BUDGET
        most = batch_size or max(budget // _largest_array(_one.trace(trial, key).jaxpr), 1)
        batches = -(-share // most)
        size = -(-share // batches)  # Equal batches: a ragged last one would compile separately.

        def batch(start: Array) -> T:
            numbers = first + start + jnp.arange(size, dtype=jnp.int32)
            return jax.vmap(lambda i: _one(trial, jax.random.fold_in(key, i)))(numbers)

        results = lax.map(batch, jnp.arange(batches, dtype=jnp.int32) * size)
        return jax.tree.map(lambda x: x.reshape(batches * size, *x.shape[2:])[:share], results)

    if mesh is None:
        return run_share(trial, key, 0)

    def on_device(trial: Callable[[Array], T], key: Array) -> T:
        return run_share(trial, key, lax.axis_index(mesh.axis_names) * share)

    specs = {"in_specs": PartitionSpec(), "out_specs": PartitionSpec(mesh.axis_names)}
    return jax.shard_map(on_device, mesh=mesh, **specs, check_vma=False)(trial, key)


@jax.jit(static_argnums=(1, 2))
def _gather(results: T, trials: int, mesh: Mesh | AbstractMesh) -> T:
    def on_device(own: T) -> T:
        return jax.tree.map(lambda x: lax.all_gather(x, mesh.axis_names, tiled=True)[:trials], own)

    specs = {"in_specs": PartitionSpec(mesh.axis_names), "out_specs": PartitionSpec()}
    return jax.shard_map(on_device, mesh=mesh, **specs, check_vma=False)(results)
