"""Every contest, with the least ratio to its fastest peer that we aim for."""

from collections.abc import Callable
from functools import partial

import numpy as np

from experiments.benchmarks import sketches, solvers
from experiments.benchmarks.contest import Contest

N, D, M = 131_072, 512, 4096
SMALL = ((100, 10), (1000, 10), (1000, 100), (10_000, 100), (200, 200), (4000, 1000))

CASES: dict[str, tuple[float, Callable[[], Contest]]] = {
    "lstsq 131,072×512": (2.5, partial(solvers.lstsq, N, D)),
    "lstsq 100,000×1,000": (2, partial(solvers.lstsq, 100_000, 1000)),
    "lstsq 100,000×2,000": (3, partial(solvers.lstsq, 100_000, 2000)),
    "lstsq 1,000,000×50": (1.5, partial(solvers.lstsq, 1_000_000, 50)),
    "lstsq 131,072×512, float32, κ = 1e3": (2.5, partial(solvers.lstsq, N, D, 1e3, np.float32)),
    "lstsq 131,072×512, κ = 1e11": (1, partial(solvers.lstsq, N, D, 1e11)),
    **{f"lstsq {n:,}×{d:,}": (0.7, partial(solvers.lstsq, n, d, small=True)) for n, d in SMALL},
    "lstsq 1,000×100, κ = 1e11": (0.7, partial(solvers.lstsq, 1000, 100, 1e11, small=True)),
    "lstsq value and gradient, 131,072×512": (4, partial(solvers.lstsq_gradient, N, D)),
    "countsketch 131,072×512, float32": (2, partial(sketches.countsketch, N, D, M)),
    "sparse_sign 131,072×512": (2.5, partial(sketches.sparse_sign, N, D, M)),
    "srht 131,072×512, float32": (1, partial(sketches.srht, N, D, M)),
    "countsketch of sparse 1,000,000×500": (
        1,
        partial(sketches.sparse_countsketch, 1_000_000, 500, 5_000_000, M),
    ),
    "gaussian, 4,000 points": (1, partial(sketches.gaussian, 4000, 16_384, 1024)),
    **{
        f"500 trials of {name}": (target, partial(sketches.trials, name, 500, 64, 1024, 256))
        for name, target in (("gaussian", 4), ("achlioptas", 10), ("countsketch", 4))
    },
    "svd 20,000×2,000, rank 50": (1.2, partial(solvers.svd, 20_000, 2000, 50)),
    "l1_regression 200,000×20": (10, partial(solvers.l1_regression, 200_000, 20)),
}
