"""Solve a least-squares problem from a file on disk, and watch the process's own memory (Linux)."""

import argparse
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from tqdm import tqdm

import jaxsketch as jsk
from experiments.benchmarks.contest import process_megabytes
from experiments.harness.accuracy import backward_error

COLUMNS, BLOCK = 250, 10_000


def write_problem(path: Path, blocks: int) -> tuple[np.ndarray, np.ndarray]:
    rng, shape = np.random.default_rng(0), (blocks * BLOCK, COLUMNS)
    A, b = np.lib.format.open_memmap(path, "w+", float, shape), rng.normal(size=shape[0])
    for start in tqdm(range(0, len(A), BLOCK), "writing", leave=False):
        A[start : start + BLOCK] = block = rng.normal(size=(BLOCK, COLUMNS)).cumsum(1)
        b[start : start + BLOCK] += block.sum(1)
    A.flush()
    return np.load(path, mmap_mode="r"), b


def main() -> None:
    parser = argparse.ArgumentParser(f"python -m {__package__}.beyond_memory", description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=4, help="the file's size (default: 4)")
    blocks = max(round(parser.parse_args().gigabytes * 1e9 / (8 * COLUMNS * BLOCK)), 1)
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as folder:
        A, b = write_problem(Path(folder) / "A.npy", blocks)
        seen, start = [], time.perf_counter()

        def watch(done: int, rows: int) -> None:
            seen.append((done == rows, process_megabytes("RssAnon")))

        result = jsk.stream.lstsq(jax.random.key(0), A, b, progress=watch)
        result.raise_if_failed()
        seconds, (ends, megabytes) = time.perf_counter() - start, zip(*seen, strict=True)
        print(
            f"{A.shape[0]:,}×{COLUMNS}, {A.nbytes / 1e9:.1f} GB: {sum(ends)} passes in "
            f"{seconds:.0f} s, at most {max(megabytes):.0f} MB of anonymous memory, "
            f"backward error {backward_error(A, b)(result.x):.1e}"
        )


if __name__ == "__main__":
    main()
