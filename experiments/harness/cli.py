"""The command line of an experiment."""

import argparse
import dataclasses
import math
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from matplotlib.figure import Figure

import jaxsketch as jsk
from experiments.harness.data_options import add_data_options, data_from
from experiments.harness.loader import Data, DataError
from experiments.harness.run import Run
from experiments.harness.sizes import Goal, fewest_trials

QUICK_TRIALS = 32
DATA_TRIALS = 100
POINTS, QUICK_POINTS = 1000, 100


@dataclasses.dataclass(frozen=True)
class OnData:
    """What an experiment does with --data, and what it needs for that.

    Attributes:
        experiment: Takes the run and the data; and the `Goal` too, if it `finds_sizes`.
        right_side: Whether the data is a least-squares problem.
        finds_sizes: Whether it takes --eps, --delta and --families.
        samples_points: Whether it takes --points.
    """

    experiment: Callable[..., Figure]
    right_side: bool = False
    finds_sizes: bool = False
    samples_points: bool = False


def whole_number(low: int) -> Callable[[str], int]:
    """An argparse type for integers from `low` up to the int32 limit."""

    def integer(text: str) -> int:
        if not low <= int(text) < 2**31:
            raise argparse.ArgumentTypeError(f"must lie between {low} and 2**31 - 1, got {text}")
        return int(text)

    return integer


def fraction(text: str) -> float:
    """An argparse type for numbers strictly between 0 and 1."""
    if not 0 < float(text) < 1:
        raise argparse.ArgumentTypeError(f"must lie between 0 and 1, got {text}")
    return float(text)


def make_parser(description: str | None, prog: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog, description=description)
    add = parser.add_argument
    add("--seed", type=whole_number(0), default=0, help="the seed of all randomness (default: 0)")
    add("--trials", type=whole_number(1), help="Monte Carlo trials per point")
    add("--out", type=Path, help="the output folder (default: results, or results/quick)")
    add("--quick", action="store_true", help="few trials and few points")
    add("--dtype", choices=("float32", "float64"), help="default: float64, or float32 on a TPU")
    add("--fresh", action="store_true", help="replace stored results instead of resuming")
    add(
        "--distributed",
        nargs="*",
        metavar="HOST:PORT COUNT INDEX",
        help="join several hosts; the three values may be left out on Cloud TPU and Slurm",
    )
    return parser


def _add_data_options(parser: argparse.ArgumentParser, on_data: OnData) -> None:
    add_data_options(parser)
    add = parser.add_argument_group("with --data").add_argument
    if on_data.finds_sizes:
        add("--eps", type=fraction, help=f"the distortion to allow (default: {Goal.eps})")
        add("--delta", type=fraction, help=f"the failure rate to allow (default: {Goal.delta})")
        add("--families", nargs="+", choices=jsk.FAMILIES, metavar="NAME", help="default: all")
    if on_data.samples_points:
        add("--points", type=whole_number(2), help=f"the most rows to use (default: {POINTS})")


def _join(parser: argparse.ArgumentParser, values: list[str]) -> None:
    if not values:
        jax.distributed.initialize()
    elif len(values) == 3 and values[1].isdigit() and values[2].isdigit():
        address, count, index = values
        jax.distributed.initialize(
            address, int(count), int(index), cluster_detection_method="deactivate"
        )
    else:
        parser.error("--distributed takes HOST:PORT COUNT INDEX, or nothing")


def _settings(args: argparse.Namespace, trials: int) -> dict[str, Any]:
    """Everything that the stored numbers depend on. It also sets JAX up to match."""
    dtype = args.dtype or ("float32" if jax.default_backend() == "tpu" else "float64")
    jax.config.update("jax_enable_x64", dtype == "float64")
    jax.config.update("jax_default_matmul_precision", "highest")
    trials = args.trials or (QUICK_TRIALS if args.quick else trials)
    return {"seed": args.seed, "trials": trials, "quick": args.quick, "dtype": dtype}


def _folder_name(data: Data, digest: str) -> str:
    return re.sub(r"[^\w.]+", "-", Path(data.source).name)[:60] + f"-{digest[:8]}"


def _run_on_data(
    name: str, on_data: OnData, data: Data, args: argparse.Namespace, goal: Goal, root: Path
) -> None:
    settings = _settings(args, max(DATA_TRIALS, math.ceil(10 / goal.delta)))
    settings["data"] = data.digest()
    if on_data.finds_sizes:
        settings["trials"] = max(settings["trials"], fewest_trials(goal.delta))
    if on_data.samples_points:
        settings["points"] = args.points or (QUICK_POINTS if args.quick else POINTS)
    run = Run(name, settings, args.out or root / _folder_name(data, settings["data"]), args.fresh)
    run.say(str(data))
    run.finish(on_data.experiment(run, data, *([goal] if on_data.finds_sizes else [])))


def launch(
    name: str, experiment: Callable[[Run], Figure], *, trials: int, on_data: OnData | None = None
) -> None:
    """The command line of an experiment that runs `trials` trials by default."""
    description = sys.modules[experiment.__module__].__doc__
    parser = make_parser(description, f"python -m experiments.{name}")
    if on_data:
        _add_data_options(parser, on_data)
    args = parser.parse_args()
    given = {option: value for option, value in vars(args).items() if value is not None}
    if "data" not in given and (idle := given.keys() & {"eps", "delta", "families", "points"}):
        parser.error(f"--{min(idle)} needs --data")
    data = data_from(args, right_side=on_data.right_side) if on_data else None
    if args.distributed is not None:
        _join(parser, args.distributed)
    root = Path("results/quick" if args.quick else "results")
    try:
        if on_data and data:
            goal = Goal(**{option: given[option] for option in given.keys() & vars(Goal())})
            _run_on_data(name, on_data, data, args, goal, root)
        else:
            run = Run(name, _settings(args, trials), args.out or root, args.fresh)
            run.finish(experiment(run))
    except DataError as error:
        sys.exit(str(error))
    except OSError as error:
        sys.exit(f"Cannot use {args.out or root}: {error}. Choose another --out.")
