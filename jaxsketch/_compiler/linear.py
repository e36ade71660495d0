"""A linear map whose transpose and derivative we state, so that JAX never looks inside it.

`lax.custom_linear_solve` would nearly do, but it transposes the product that it is given, and a
user's function may not allow that.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.interpreters import ad, batching

from jaxsketch._compiler.primitives import primitive
from jaxsketch._compiler.program import arithmetic, current_precision


class Rules(NamedTuple):
    """A map X ↦ Y that depends on a pytree of `data`. None may close over traced values."""

    apply: Callable[[Any, Array], Array]  # Of the data and X. It is never differentiated.
    transposed: Callable[[Any, Array], Array]  # Of the data and a cotangent.
    tangent: Callable[[Any, Any, Array, Array], Array]  # Of the data, its tangents, X and Y.

    def __repr__(self) -> str:
        return self.apply.__name__


def linear(rules: Rules, data: Any, X: Array) -> Array:
    """`rules.apply(data, X)`. In the tangents of `data`, a leaf that is constant is None."""
    leaves, tree = jax.tree.flatten(data)
    precision = current_precision()

    def flat(rule: Callable[..., Array], trees: int) -> Callable[..., Array]:
        def on_leaves(*args: Any) -> Array:
            with arithmetic(precision):
                return rule(*map(tree.unflatten, args[:trees]), *args[trees:])

        return on_leaves

    own = Rules(jax.jit(flat(rules.apply, 1)), flat(rules.transposed, 1), flat(rules.tangent, 2))
    return _linear_p.bind(X, *leaves, rules=own)[0]


def _value(X: Any, *leaves: Any, rules: Rules) -> list[Array]:
    return [rules.apply(list(leaves), X)]


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, rules: Rules) -> Any:
    (X, *leaves), (Y,) = primals, _linear_p.bind(*primals, rules=rules)
    dX, *changes = (None if isinstance(tangent, ad.Zero) else tangent for tangent in tangents)
    terms = [] if dX is None else [*_linear_p.bind(dX, *leaves, rules=rules)]
    if jax.tree.leaves(changes):
        terms.append(rules.tangent(leaves, changes, X, Y))
    return [Y], [sum(terms[1:], terms[0])]


def _transpose(cotangents: Any, _: Any, *leaves: Any, rules: Rules) -> list[Any]:
    zero = isinstance(cotangents[0], ad.Zero)
    return [None if zero else rules.transposed(list(leaves), *cotangents), *[None] * len(leaves)]


def _batched(args: Sequence[Any], axes: Sequence[Any], *, rules: Rules) -> Any:
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)
    X, mapped = batching.bdim_at_front(args[0], axes[0], size), list(axes[1:])
    batched = Rules(
        jax.jit(jax.vmap(rules.apply, (mapped, 0))),
        jax.vmap(rules.transposed, (mapped, 0)),
        jax.vmap(rules.tangent, (mapped, mapped, 0, 0)),
    )
    return _linear_p.bind(X, *args[1:], rules=batched), [0]


_linear_p = primitive("linear", _value, _batched, _jvp, _transpose)
