"""Rows spread over a mesh: finding the axes, and summing over the devices."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import Tracer
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

T = TypeVar("T")
Axes = tuple[str, ...]


def mesh_of(tree: Any) -> AbstractMesh:
    """The mesh in force, else the mesh of an array in `tree`, else an empty mesh."""
    mesh = jax.sharding.get_abstract_mesh()
    for leaf in jax.tree.leaves(tree):
        if mesh.empty and isinstance(leaf, Array):
            mesh = jax.typeof(leaf).sharding.mesh
    return mesh


def _first_axes(sharding: Any) -> Axes:
    if not isinstance(sharding, NamedSharding) or not sharding.spec or sharding.spec[0] is None:
        return ()
    names = sharding.spec[0]
    return tuple(names) if isinstance(names, tuple) else (names,)


def row_axes(A: Any) -> Axes:
    """The mesh axes that share out the rows of `A`.

    A traced array does not show how automatic axes cut it, so we take its rows to be cut by
    all those that divide them. If it was replicated after all, each device just takes a slice.
    """
    if not isinstance(A, Tracer):
        return _first_axes(getattr(A, "sharding", None))
    axes, mesh = _first_axes(jax.typeof(A).sharding), mesh_of(A)
    if axes:
        return axes
    for name in mesh.auto_axes:
        if A.shape[0] % math.prod(mesh.shape[axis] for axis in (*axes, name)) == 0:
            axes = (*axes, name)
    return axes if A.size else ()


def per_device(local: Callable[..., T], axes: Axes, rows: Any, shared: Any, out: Any) -> T:
    """Run `local(own rows, shared)` on each device; `out` gives the specs of the results."""
    return jax.shard_map(
        local,
        mesh=mesh_of(rows),
        in_specs=(PartitionSpec(axes), PartitionSpec()),
        out_specs=out,
        check_vma=False,
    )(rows, shared)


def sum_over_devices(
    local: Callable[[Any, Any, Array | int], T], axes: Axes, rows: Any, shared: Any
) -> T:
    """Sum `local(own rows, shared, index of the first own row)` with one all-reduce.

    Left to the compiler, a loop over tiles of rows would gather the whole matrix instead.
    """
    if not axes:
        return local(rows, shared, 0)

    def partial_sum(rows: Any, shared: Any) -> T:
        start = lax.axis_index(axes).astype(jnp.int32) * len(jax.tree.leaves(rows)[0])
        return lax.psum(local(rows, shared, start), axes)

    return per_device(partial_sum, axes, rows, shared, PartitionSpec())
