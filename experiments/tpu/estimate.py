"""The compiler's estimate of a program's time, added up from its optimised HLO.

Most operations carry a number of cycles. A counted loop multiplies those by its bound. How often
any other loop runs, and which side of a branch does, depends on the data, so the caller says.
"""

import collections
import contextlib
import inspect
import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple
from unittest import mock

import jax
from jax import lax

CYCLES_PER_MS = 1.5e6  # The clock of a v5e.
_MOVES = re.compile(r" (sort|scatter|gather)\(")
_HELPER = re.compile(rf"jax\.|jaxsketch\._compiler\.control|contextlib|{__name__}")


class Estimate(NamedTuple):
    milliseconds: float
    unrated: dict[str, int]  # The entries in sorts, scatters and gathers, which have no cycles.


@contextlib.contextmanager
def named_control_flow() -> Iterator[None]:
    """Label each loop and branch that is traced with its owner: the function that asked for it."""

    def named(construct: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **options: Any) -> Any:
            frame: Any = inspect.currentframe()
            while _HELPER.match(frame.f_globals["__name__"]):
                frame = frame.f_back
            with jax.named_scope(f"[{frame.f_code.co_qualname.partition('.<')[0]}]"):
                return construct(*args, **options)

        return call

    with mock.patch.multiple(lax, while_loop=named(lax.while_loop), cond=named(lax.cond)):
        yield


def owner(line: str) -> str:
    """Of a loop or a branch."""
    found = re.search(r'op_name="[^"]*\[([\w.]+)\]\)*/(while|cond)"', line)
    return found[1] if found else ""


def entries(shapes: str) -> int:
    """In the largest of these arrays."""
    lengths = (map(int, axes.split(",")) for axes in re.findall(r"\w\[([\d,]+)\]", shapes))
    return max(map(math.prod, lengths), default=1)


class Program:
    """The text of a compiled program."""

    def __init__(self, text: str) -> None:
        blocks = re.findall(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S)
        self.computations = {name: body.splitlines() for _, name, body in blocks}
        self.entry = next(name for is_entry, name, _ in blocks if is_entry)

    def bound(self, condition: str) -> int | None:
        """The trips of a loop that counts from zero up to a constant."""
        text = "\n".join(self.computations[condition])
        constants = re.findall(r"= s32\[\]\S* constant\((\d+)\)", text)
        counts = len(constants) == 1 and re.search(r"ROOT .* compare\(.*direction=LT", text)
        return int(constants[0]) if counts else None

    def runs(self, trips: Mapping[str, int]) -> Iterator[tuple[str, int]]:
        """Each operation that runs, and how many times.

        `trips` is by `owner`. A loop that it does not name takes no trip, unless it is counted. A
        branch takes its true side if it is named, and else its false one.
        """

        def inside(name: str, times: int) -> Iterator[tuple[str, int]]:
            for line in self.computations[name] if times else ():
                if loop := re.search(r" while\(.*condition=%([\w.-]+), body=%([\w.-]+)", line):
                    count = self.bound(loop[1]) or trips.get(owner(line), 0)
                    yield from inside(loop[2], times * count)
                elif sides := re.search(r"branch_computations=\{(.*?)\}", line):
                    side = re.findall(r"%([\w.-]+)", sides[1])[owner(line) in trips]
                    yield from inside(side, times)
                elif call := re.search(r"(?: call\(.*to_apply|calls)=%([\w.-]+)", line):
                    rated = "estimated_cycles" in line
                    yield from [(line, times)] if rated else inside(call[1], times)
                else:
                    yield line, times

        return inside(self.entry, 1)


def cycles(line: str) -> int:
    found = re.search(r'"estimated_cycles":"(\d+)"', line)
    return int(found[1]) if found else 0


def estimate(text: str, trips: Mapping[str, int]) -> Estimate:
    """For one run that takes these `trips`."""
    total, unrated = 0, collections.Counter[str]()
    for line, times in Program(text).runs(trips):
        total += times * cycles(line)
        if move := _MOVES.search(line):
            unrated[move[1]] += times * entries(line[: move.start()])
    return Estimate(total / CYCLES_PER_MS, dict(unrated))
