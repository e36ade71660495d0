"""The shape of a pytree, and the flat vector that stands for it."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._base.program import program
from jaxsketch._operands.conversion import as_array


@dataclasses.dataclass(frozen=True)
class Structure:
    """A pytree of floats without its values. The flat order is that of `ravel_pytree`."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, name: str, like: Any) -> "Structure":
        """From a pytree of arrays or of `ShapeDtypeStruct`s."""
        paths, tree = jax.tree.flatten_with_path(like)
        dtypes = []
        for path, leaf in paths:
            dtype = getattr(
                leaf, "dtype", type(leaf) if isinstance(leaf, (float, complex)) else int
            )
            if not jnp.issubdtype(dtype, jnp.inexact):
                raise TypeError(
                    f"{name}{jax.tree_util.keystr(path)} must be an array of floats, got {leaf!r}. "
                    "Cast it, or replace it with None."
                )
            dtypes.append(jax.dtypes.canonicalize_dtype(dtype))
        found = cls(tree, tuple(getattr(leaf, "shape", ()) for _, leaf in paths), tuple(dtypes))
        if found.size == 0:
            raise ValueError(f"{name} must have at least one entry, got {found}.")
        return found

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def is_vector(self) -> bool:
        """Whether the tree is a bare array with one axis."""
        return jax.tree_util.treedef_is_leaf(self.tree) and len(self.shapes[0]) == 1

    def specs(self) -> list[jax.ShapeDtypeStruct]:
        return list(map(jax.ShapeDtypeStruct, self.shapes, self.dtypes))

    def leaves_of(self, name: str, value: Any) -> list[Any]:
        """The arrays of a value that has to have this structure, in any dtypes."""
        try:
            parts = self.tree.flatten_up_to(value)
        except (TypeError, ValueError) as error:
            raise self._mismatch(name, value) from error
        if any(isinstance(part, dict) or part is None for part in parts):
            raise self._mismatch(name, value)
        leaves = [as_array(name, part) for part in parts]
        if tuple(leaf.shape for leaf in leaves) != self.shapes:
            raise self._mismatch(name, value)
        return [leaf.todense() if hasattr(leaf, "todense") else leaf for leaf in leaves]

    def _mismatch(self, name: str, value: Any) -> ValueError:
        leaves, tree = jax.tree.flatten(value)
        return ValueError(
            f"{name} must have the structure {self}, but has {tree} with shapes "
            f"{[np.shape(leaf) for leaf in leaves]}."
        )

    def split(self, flat: Array) -> list[Array]:
        """The leaves, each in its own precision; complex if `flat` is."""
        ends = list(itertools.accumulate(map(math.prod, self.shapes)))
        parts = zip(jnp.split(flat, ends[:-1]), self.shapes, self.dtypes, strict=True)
        least = np.complex64 if jnp.iscomplexobj(flat) else None
        return [
            part.reshape(shape).astype(jnp.promote_types(dtype, least or dtype))
            for part, shape, dtype in parts
        ]

    def unravel(self, flat: Array) -> Any:
        """The pytree of `split`."""
        return self.tree.unflatten(_split(flat, structure=self))

    def __str__(self) -> str:
        return f"{self.tree} with shapes {list(self.shapes)}"


@program
def _split(flat: Array, *, structure: Structure) -> list[Array]:
    return structure.split(flat)


@program
def joined(leaves: Sequence[Array], *, dtype: np.dtype) -> Array:
    """The flat vector."""
    return jnp.concatenate([leaf.astype(dtype).reshape(-1) for leaf in leaves])
