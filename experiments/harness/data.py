"""Real and made-up data, as NumPy arrays."""

import numpy as np
from matplotlib import cbook, image


def patch_grid(size: int, pixels: np.ndarray | None = None) -> np.ndarray:
    """A view of every size×size×3 patch of a photograph, by default the one in matplotlib."""
    if pixels is None:
        pixels = image.imread(str(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)))
    return np.lib.stride_tricks.sliding_window_view(pixels / 255, (size, size, 3))[:, :, 0]


def draw_patches(rng: np.random.Generator, grid: np.ndarray, count: int) -> np.ndarray:
    """Random patches, one in each row."""
    chosen = rng.choice(grid.shape[0] * grid.shape[1], count, replace=False)
    return grid[np.unravel_index(chosen, grid.shape[:2])].reshape(count, -1)


def patches(rng: np.random.Generator, count: int, size: int) -> np.ndarray:
    return draw_patches(rng, patch_grid(size), count)


def centre_regression(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A and b for predicting the centre value of each patch from the others."""
    centre = rows.shape[1] // 2
    return np.hstack([rows[:, :centre], rows[:, centre + 1 :]]), rows[:, centre].copy()


def orthonormal(rng: np.random.Generator, n: int, d: int) -> np.ndarray:
    """An incoherent basis: every row has about the same norm."""
    return np.linalg.qr(rng.normal(size=(n, d)))[0]


def coherent(rng: np.random.Generator, n: int, d: int) -> np.ndarray:
    """An orthonormal basis that lies almost wholly in d rows."""
    return np.linalg.qr(np.eye(n, d) + 1e-3 / n**0.5 * rng.normal(size=(n, d)))[0]


def conditioned(rng: np.random.Generator, n: int, d: int, kappa: float) -> np.ndarray:
    """A matrix whose singular values fall geometrically from about 1 to about 1/kappa."""
    mixing = np.geomspace(1, 1 / kappa, d)[:, None] * orthonormal(rng, d, d)
    return rng.standard_normal((n, d)) @ (mixing / n**0.5)
