"""One run of an experiment: its resumable measurements and its checks."""

import sys
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from matplotlib.figure import Figure
from scipy import stats
from tqdm import tqdm

from experiments.harness import plots, results

T = TypeVar("T")

FALSE_ALARM = 1e-6  # The chance that a true statement fails any one statistical check.


class Run:
    """Measurements are saved as they finish, and a rerun takes them from the file."""

    def __init__(self, name: str, settings: dict[str, Any], out: Path, fresh: bool = False) -> None:
        self.seed: int = settings["seed"]
        self.trials: int = settings["trials"]
        self.quick: bool = settings["quick"]
        self.dtype = np.dtype(settings["dtype"])
        self.eps = float(np.finfo(self.dtype).eps)
        self.path = out / f"{name}.json"
        self.writes = jax.process_index() == 0
        self.conclusion: list[str] = []  # The lines that the run ends with.
        self.record: dict[str, Any] = {"experiment": name, "settings": settings}
        stored = None if fresh else self._stored()
        self.record |= {"environments": [], "results": {}} | (stored or {}) | {"checks": {}}

    def _stored(self) -> dict[str, Any] | None:
        content = _from_first_process(
            self.path.read_bytes() if self.writes and self.path.is_file() else b""
        )
        if not content:
            return None
        try:
            stored = results.parse(content)
            if any(stored[field] != self.record[field] for field in ("experiment", "settings")):
                raise ValueError(f"was made with other settings, {stored['settings']}")
        except ValueError as reason:
            sys.exit(f"{self.path} {reason}. Choose another --out, or replace it with --fresh.")
        return stored

    def save(self) -> None:
        if self.writes:
            results.save(self.path, self.record)

    def say(self, text: str) -> None:
        if self.writes:
            tqdm.write(text)

    def rng(self) -> np.random.Generator:
        """A generator for test data; each call starts it anew."""
        return np.random.default_rng(self.seed)

    def points(self, values: Sequence[T]) -> list[T]:
        """All of `values`, or just the two ends in a quick run."""
        return [values[0], values[-1]] if self.quick else list(values)

    def point(self, name: str, value: T, measure: Callable[[Array, T], dict[str, Any]]) -> Any:
        """`measure(key, value)`, as it is stored.

        The key depends on the seed and the point's name alone, so resuming changes no number.
        """
        done, label = self.record["results"], f"{name}/{value}"
        if label not in done:
            key = jax.random.fold_in(jax.random.key(self.seed), zlib.crc32(label.encode()))
            done[label] = results.plain(measure(key, value))
            if (environment := results.environment()) not in self.record["environments"]:
                self.record["environments"].append(environment)
            self.save()
        return done[label]

    def sweep(
        self, name: str, values: Sequence[T], measure: Callable[[Array, T], dict[str, Any]]
    ) -> dict[str, np.ndarray]:
        """`measure(key, value)` at each value, with each entry stacked along a first axis."""
        bar = tqdm(values, f"{self.record['experiment']}: {name}", disable=not self.writes)
        rows = [self.point(name, value, measure) for value in bar]
        return {field: np.array([row[field] for row in rows], float) for field in rows[0]}

    def check(self, claim: str, holds: Any) -> None:
        """Record a statement that must hold everywhere. A broken one fails the run."""
        self.record["checks"][claim] = bool(np.all(holds))

    def check_rate(self, claim: str, rate: Any, bound: Any, *, exact: bool = False) -> None:
        """Rates over `trials` are at most `bound`, or with `exact` equal to it, but for chance."""
        count = np.round(np.asarray(rate) * self.trials)
        law: Any = stats.binom(self.trials, np.minimum(bound, 1))
        chance = np.minimum(law.sf(count - 1), law.cdf(count) if exact else 1)
        self.check(claim, chance > FALSE_ALARM / (2 * chance.size))

    def check_mean(self, claim: str, measured: dict[str, np.ndarray], expected: Any) -> None:
        """A t-test of what `mean_and_error` found. Below 200 trials, skew could mislead it."""
        if self.trials >= 200:
            limit = stats.t.isf(FALSE_ALARM / (2 * measured["mean"].size), self.trials - 1)
            self.check(claim, np.abs(measured["mean"] - expected) <= limit * measured["error"])

    def finish(self, figure: Figure) -> None:
        """Save everything, and exit non-zero if a check failed."""
        self.save()
        broken = [claim for claim, holds in self.record["checks"].items() if not holds]
        if self.writes:
            plots.save(figure, self.path.with_suffix(".png"))
            held = len(self.record["checks"]) - len(broken)
            count = "1 check holds" if held == 1 else f"{held} checks hold"
            print(f"{count}. Wrote {self.path} and {self.path.with_suffix('.png')}")
            print(*self.conclusion, sep="\n", end="\n" * bool(self.conclusion))
        if broken:
            sys.exit("Broken beyond sampling error: " + "; ".join(broken))


def mean_and_error(samples: Any) -> dict[str, np.ndarray]:
    """The mean over the first axis, and its standard error."""
    samples = np.asarray(samples, float)
    return {"mean": samples.mean(0), "error": samples.std(0) / max(len(samples) - 1, 1) ** 0.5}


def rate_above(samples: Any, threshold: Any) -> np.ndarray:
    """The share of samples above the threshold, along the first axis. NaN counts as above."""
    return np.mean(~(np.asarray(samples) <= threshold), axis=0)


def _from_first_process(content: bytes) -> bytes:
    """Hosts need not share a disk, yet all must skip the same measurements."""
    if jax.process_count() == 1:
        return content
    size = int(multihost_utils.broadcast_one_to_all(np.int32(len(content))))
    own = np.frombuffer(content.ljust(size + 1), np.uint8)
    return np.asarray(multihost_utils.broadcast_one_to_all(own), np.uint8).tobytes()[:size]
