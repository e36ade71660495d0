import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest

from jaxsketch.lineax import SketchedLstsq
from tests.helpers import KEY, assert_close, directional_difference, random

pytestmark = pytest.mark.usefixtures("lenient")


@pytest.mark.parametrize(("n", "d", "dtype", "m"), [(60, 4, float, 24), (4, 60, complex, None)])
def test_solution_and_gradient(n, d, dtype, m):
    weights = random(d, dtype)

    def total(A, b):
        x = lx.linear_solve(lx.MatrixLinearOperator(A), b, SketchedLstsq(KEY, m=m)).value
        return (weights @ x).real, x

    point, direction = ((random((n, d), dtype, s), random(n, dtype, s + 1)) for s in (0, 2))
    gradient, x = jax.jit(jax.grad(total, (0, 1), has_aux=True))(*point)
    assert_close(x, np.linalg.pinv(point[0]) @ point[1], 1e-13)
    expected = directional_difference(
        lambda A, b: weights @ np.linalg.pinv(A) @ b, point, direction
    )
    pulled = sum(np.sum(g * v) for g, v in zip(gradient, direction, strict=True))
    assert pulled.real == pytest.approx(expected.real, rel=1e-7)


def test_a_singular_operator_on_pytrees_and_a_failure():
    structure = {"p": jax.ShapeDtypeStruct((), float), "q": jax.ShapeDtypeStruct((1,), float)}
    operator = lx.FunctionLinearOperator(lambda x: (x["p"] + x["q"]) * jnp.ones(5), structure)
    good, bad = (
        lx.linear_solve(operator, np.full(5, value), SketchedLstsq(KEY), throw=False)
        for value in (4.0, np.nan)
    )
    assert good.result == lx.RESULTS.successful and bad.result != lx.RESULTS.successful
    assert_close([good.value["p"], good.value["q"][0]], [2, 2], 1e-14)
