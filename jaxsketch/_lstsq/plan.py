"""The cost model that decides whether to sketch, and to how many rows."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsketch._sketches.sketch import Family

NNZ = 4  # Entries per column of the default sketch. More would barely save a step.
FEW_COLUMNS = 4  # With more right-hand sides, one eigendecomposition beats a Cholesky for each.

# Nanoseconds on a CPU in float64. Only their ratios matter.
_STEP = 0.6  # Per entry of A, for a product with AᴴA and one right-hand side.
_MULTIPLY = 0.045  # Per multiply-add in a large matrix product.
_SCATTER = 0.5  # Per entry of A, per nonzero in a column of the sketch,
_SCATTER_ROW = 15.0  # and per row.
_BUCKET = 10.0  # Per entry of the sketch, to clear and combine its buckets.
_SPARSE = 4.0  # Per stored entry of a sparse A, for any one product.
_READ = 0.5  # Per byte on a fast disk.
_SMALL = 2e7  # A direct factor as quick as this is not worth compiling a sketch for.
_TINY = 4e4  # Below this, only the number of kernels matters, and a QR needs the fewest.


class Plan(NamedTuple):
    """Where the preconditioner comes from."""

    routes: tuple[str, ...]  # "gram", "qr" or "sketch"; each is tried if the last was too singular.
    m: int  # The rows of the sketch, if there is one.
    family: Family | None = None  # The user's choice, if any.


def _gram_cost(rows: float, d: int, dtype: np.dtype) -> float:
    panels = min(max(d // 128, 1), 4)
    width = dtype.itemsize / 8 * (2 if dtype.kind == "c" else 1)
    return _MULTIPLY * width * rows * d * d * (panels + 1) / (2 * panels)


def make_plan(T: Any, k: int, method: str) -> Plan:
    """The cheapest plan for a tall operand and k right-hand sides."""
    (n, d), dtype = T.shape, np.dtype(T.dtype)
    entries, scattered, on_disk, devices = T.storage
    n, width = n / devices, dtype.itemsize / 8
    if scattered:
        step, sketch = 2 * _SPARSE * entries * k, _SPARSE * NNZ * entries
    else:
        step = n * d * width * (_STEP + 8 * _READ * on_disk + 4 * _MULTIPLY * (k - 1))
        sketch = n * NNZ * (d * width * _SCATTER + _SCATTER_ROW)
    digits = -math.log10(np.finfo(dtype).eps) * 2 / 3  # The first guess has the others.

    def cost(m: int) -> float:
        distortion = math.sqrt(d / m)
        rate = (1 - distortion) ** -2 - 1 if method == "refinement" else distortion
        steps = digits / -math.log10(rate) if rate < 0.8 else math.inf
        return sketch + _BUCKET * width * m * d + _gram_cost(m, d, dtype) + (steps + 1) * step

    # The sketch and its buckets hold 3·m·d numbers, and should stay within half of A.
    sizes = [max(round(4 * 2 ** (i / 2) * d), 512) for i in range(15)]
    affordable = [m for m in sizes if m <= n / 6 and cost(m) < math.inf]
    best = min(affordable or sizes[:7], key=cost)
    direct = _gram_cost(n, d, dtype) + 3 * step
    # On a TPU the sketch is itself a matrix product, and a larger one than AᴴA.
    if affordable and direct > _SMALL and jax.default_backend() != "tpu":
        return Plan(("gram", "sketch") if direct <= cost(best) else ("sketch",), best)
    # A QR copies the matrix, and would gather a sharded one.
    if (
        not (scattered or on_disk)
        and devices == 1
        and k <= FEW_COLUMNS
        and (direct < _SMALL or n < 24 * d)
    ):
        return Plan(("qr",) if direct < _TINY else ("gram", "qr"), best)
    return Plan(("gram",), best)
