"""The cost model that decides whether to sketch, and to how many rows."""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxsketch._kernels.products import panel_count
from jaxsketch._operands.protocol import Rows
from jaxsketch._sketches.sketch import Family

NNZ = 4  # Entries per column of the default sketch. More would barely save a step.

# Nanoseconds on a CPU in float64. Only their ratios matter.
_STEP = 0.6  # Per entry of A, for a product with AᴴA and one right-hand side.
_MULTIPLY = 0.045  # Per multiply-add in a large matrix product.
_SCATTER = 0.5  # Per entry of A, per nonzero in a column of the sketch,
_SCATTER_ROW = 15.0  # and per row.
_BUCKET = 10.0  # Per entry of the sketch, to clear and combine its buckets.
_SPARSE = 4.0  # Per stored entry of a sparse A, for any one product.
_READ = 0.5  # Per byte on a fast disk.
_SMALL = 2e7  # A direct factor as quick as this is not worth compiling a sketch for.
_TINY = 2e5  # Nor one as quick as this a probe or a second route: the exact one will do.


class Plan(NamedTuple):
    """How a solve gets its factor. Whatever a plan leaves out is not compiled."""

    first: str  # "gram" or "sketch".
    second: str | None = None  # "qr" or "sketch", if the Gram matrix was too singular.
    m: int = 0  # The rows of the sketch, if there is one.
    probes: bool = False  # Whether recovery tests a doubtful factor before it replaces it.
    foreign: bool = False  # Whether the user chose the factor, so that it must always be tested.
    family: Family | None = None
    method: str = "cg"

    @property
    def iterates(self) -> bool:
        """Whether a correction may need more than one product with the factor."""
        return "sketch" in (self.first, self.second) or self.method != "cg"


def _gram_cost(rows: float, d: int, dtype: np.dtype) -> float:
    panels = panel_count(d)
    width = dtype.itemsize / 8 * (2 if dtype.kind == "c" else 1)
    return _MULTIPLY * width * rows * d * d * (panels + 1) / (2 * panels)


def make_plan(
    T: Rows,
    k: int,
    *,
    method: str = "cg",
    family: Family | None = None,
    m: int | None = None,
    solves: int = 1,
) -> Plan:
    """The cheapest plan for a tall operand, with k right-hand sides in each of `solves`.

    A `family` or an `m` forces a sketch.
    """
    (rows, d), dtype = T.shape, np.dtype(T.dtype)
    entries, scattered, on_disk, devices = T.storage
    n, width = rows / devices, dtype.itemsize / 8
    if scattered:
        step, sketch = 2 * _SPARSE * entries * k, _SPARSE * NNZ * entries
    else:
        step = n * d * width * (_STEP + 8 * _READ * on_disk + 4 * _MULTIPLY * (k - 1))
        sketch = n * NNZ * (d * width * _SCATTER + _SCATTER_ROW)
    # The first guess has a third of the digits; a derivative has none.
    digits = -math.log10(np.finfo(dtype).eps) * (solves - 1 / 3)

    def cost(m: int) -> float:
        distortion = math.sqrt(d / m)
        rate = (1 - distortion) ** -2 - 1 if method == "refinement" else distortion
        steps = digits / -math.log10(rate) if rate < 0.8 else math.inf
        return sketch + _BUCKET * width * m * d + _gram_cost(m, d, dtype) + (steps + 1) * step

    # The sketch and its buckets hold 3·m·d numbers, and should stay within half of A.
    sizes = [max(round(4 * 2 ** (i / 2) * d), 512) for i in range(15)]
    affordable = [m for m in sizes if m <= n / 6 and cost(m) < math.inf]
    best = min(affordable or sizes[:7], key=cost)
    if family is not None or m is not None:
        return Plan(
            "sketch", None, m or min(best, rows), foreign=True, family=family, method=method
        )
    direct = _gram_cost(n, d, dtype) + (1 + solves) * step
    plan = Plan("gram", None, best, probes=direct > _TINY, method=method)
    # On a TPU the sketch is itself a matrix product, and a larger one than AᴴA.
    if affordable and direct > _SMALL and jax.default_backend() != "tpu":
        return (
            plan._replace(second="sketch")
            if direct <= cost(best)
            else plan._replace(first="sketch")
        )
    # A QR would gather sharded rows, and cannot read a disk.
    by_qr = plan.probes and not on_disk and devices == 1 and (direct < _SMALL or n < 24 * d)
    return plan._replace(second="qr") if by_qr else plan
