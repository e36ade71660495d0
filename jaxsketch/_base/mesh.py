"""Finding the mesh, and the axes of it that share out an array's rows."""

import math
from typing import Any

import jax
from jax import Array
from jax.core import Tracer
from jax.sharding import AbstractMesh, NamedSharding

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
