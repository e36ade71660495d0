"""Time jaxsketch beside its peers. Each case runs in a process of its own."""

import argparse
import multiprocessing
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from tqdm import tqdm

from experiments.benchmarks import report
from experiments.benchmarks.cases import CASES, FROM_COLD
from experiments.benchmarks.growth import JOBS
from experiments.benchmarks.worker import first_seconds, measure, setting
from experiments.harness import plots, results
from experiments.harness.cli import whole_number


def stored_runs(out: Path) -> dict[str, dict[str, Any]]:
    runs = {}
    for path in sorted(out.glob("bench-jax-*.json")):
        try:
            runs[path.stem.replace("bench-jax-", "JAX ")] = results.parse(path.read_bytes())[
                "results"
            ]
        except ValueError as reason:
            sys.exit(f"{path} {reason}. Move it, or choose another --out.")
    return runs


def apart(function: Callable[..., Any], *args: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmarks", description=__doc__)
    add = parser.add_argument
    add("only", nargs="*", help="run the cases whose name holds one of these; keep the others")
    add("--rounds", type=whole_number(1), default=3, help="timed rounds per case (default: 3)")
    add("--out", type=Path, default=Path("results"), help="the output folder (default: results)")
    add("--dtype", choices=("float32", "float64"), help="the widest (default: float32 on a TPU)")
    args = parser.parse_args()
    every = [*CASES, *(f"growth of {name}" for name in JOBS)]
    names = [name for name in every if any(part in name for part in args.only or [""])]
    if not names:
        parser.error(f"no case matches; the cases are: {'; '.join(every)}")

    label, dtype, environment = apart(setting, args.dtype)
    device = f"{environment['devices'][0]} ({environment['processor']})"
    heading = f"Device: {device}. Widest dtype: {dtype}. Kernels: {environment['kernels']}."
    print(heading, flush=True)
    runs, current = stored_runs(args.out), f"JAX {label}"
    found = runs[current] = runs.get(current, {}) if args.only else {}
    for name in (bar := tqdm(names, leave=False)):
        bar.set_description(name)
        found[name] = apart(measure, name, args.rounds, dtype)
        for who, times in found[name].get("contenders", {}).items() if name in FROM_COLD else ():
            times["first_seconds"] = apart(first_seconds, name, who, dtype)
        settings = {"rounds": args.rounds, "dtype": dtype}
        record = {"experiment": "bench", "settings": settings, "results": found}
        path = args.out / f"bench-jax-{label}.json"
        results.save(path, record | {"environments": [environment]})

    text = f"{heading}\n\n{report.tables(runs, current)}"
    results.write_atomically(args.out / "bench.md", text.encode())
    plots.save(report.plot(runs), args.out / "bench.png")
    print(f"{text}\nWrote bench.md and bench.png in {args.out}")


if __name__ == "__main__":
    main()
