"""The jit boundary that every public array function goes through."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
from jax.sharding import PartitionSpec

from jaxsketch._base.mesh import mesh_of, row_axes

F = TypeVar("F", bound=Callable[..., Any])


@contextlib.contextmanager
def arithmetic(precision: str | None = "highest") -> Iterator[None]:
    """Pin the precision of `@` and the promotion rules while our code is traced.

    JAX traces a custom derivative rule later, so each such rule enters this again.
    """
    with (
        jax.default_matmul_precision(precision),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


def current_precision() -> str | None:
    """What `arithmetic` has set, for a rule that is traced later to set again."""
    return jax.config.jax_default_matmul_precision  # pyright: ignore[reportAttributeAccessIssue]


def program(function: F, *, by_rows: Any = False) -> F:
    """Jit `function`, with its keyword-only arguments static, under `arithmetic`.

    Explicit mesh axes become automatic inside, so each algorithm is written once. Its results
    are then replicated, except those marked in the pytree `by_rows`, which are sharded like
    the rows of the first argument.
    """
    parameters = inspect.signature(function).parameters.values()
    static = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]

    @functools.wraps(function)
    def traced(*args: Any, **options: Any) -> Any:
        run, mesh = functools.partial(function, **options), mesh_of(args)
        with arithmetic():
            if not mesh.explicit_axes:
                return run(*args)
            first = jax.tree.leaves(args)[0]
            axes = tuple(axis for axis in row_axes(first) if axis in mesh.explicit_axes)
            specs = jax.tree.map(lambda rows: PartitionSpec(*[axes or None] * rows), by_rows)
            with jax.sharding.use_abstract_mesh(mesh):
                return jax.sharding.auto_axes(run, axes=mesh.explicit_axes, out_sharding=specs)(
                    *args
                )

    return cast(F, jax.jit(traced, static_argnames=static))


def as_pytree(function: Callable[..., Any]) -> Callable[..., Any]:
    """A user's function as an argument for jit, compiled once per function object.

    The arrays in a `jax.tree_util.Partial` stay arguments; those in a closure become constants.
    """
    if isinstance(function, jax.tree_util.Partial):
        return function
    try:
        hash(function)
    except TypeError:  # A module that holds arrays, say.
        function = functools.partial(function)
    return jax.tree_util.Partial(function)
