"""A user's linear function as a pytree, whose leaves are the values that it closed over."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import eval_jaxpr
from jax.extend.core import subjaxprs

from jaxsketch._operands.structure import Structure, joined


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of flat vectors. Where `transposed`, it is the adjoint of the `program`."""

    constants: list[Array]
    program: Any = dataclasses.field(metadata={"static": True})
    source: Structure = dataclasses.field(metadata={"static": True})
    target: Structure = dataclasses.field(metadata={"static": True})
    transposed: bool = dataclasses.field(default=False, metadata={"static": True})

    @classmethod
    def of(cls, name: str, function: Callable[[Any], Any], source: Structure) -> "Traced":
        """Unlike `jax.closure_convert`, this finds concrete and integer arrays too."""
        with jax.default_matmul_precision("highest"):
            closed, image = jax.make_jaxpr(
                lambda leaves: function(source.tree.unflatten(leaves)), return_shape=True
            )(source.specs())
        constants = [c if isinstance(c, Array) else jnp.asarray(c) for c in closed.consts]
        # A jaxpr may hold on to its constants, so we trace one that takes them as arguments.
        program = jax.make_jaxpr(lambda own, leaves: eval_jaxpr(closed.jaxpr, own, *leaves))(
            constants, source.specs()
        )
        return cls(constants, program, source, Structure.of(f"{name}(…)", image))

    def adjoint(self) -> "Traced":
        return Traced(self.constants, self.program, self.target, self.source, not self.transposed)

    def __call__(self, v: Array) -> Array:
        if jnp.iscomplexobj(v) and self.source.dtypes[0].kind != "c":
            return lax.complex(self(v.real), self(v.imag))
        return joined(_evaluate(self, self.source.split(v)), dtype=v.dtype)

    def footprint(self) -> int:
        """At least the bytes that one more vector in a batch takes. Shared work does not count."""

        def total(count: int) -> int:
            batch = jax.ShapeDtypeStruct((count, self.source.size), self.source.dtypes[0])
            return _bytes(jax.make_jaxpr(lambda f, V: jax.vmap(f)(V))(self, batch).jaxpr)

        return total(3) - total(2)


@jax.jit
def _evaluate(function: Traced, leaves: list[Array]) -> list[Array]:
    def run(*leaves: Array) -> list[Array]:
        program = function.program
        return eval_jaxpr(program.jaxpr, program.consts, *function.constants, *leaves)

    if not function.transposed:
        return run(*leaves)
    pullback = jax.linear_transpose(run, *function.target.specs())
    return [leaf.conj() for leaf in pullback([leaf.conj() for leaf in leaves])]


def _bytes(jaxpr: Any) -> int:
    """Of all the arrays that a jaxpr makes."""
    avals = [var.aval for equation in jaxpr.eqns for var in equation.outvars]
    own = sum(math.prod(a.shape) * a.dtype.itemsize for a in avals if hasattr(a, "dtype"))
    return own + sum(map(_bytes, subjaxprs(jaxpr)))
