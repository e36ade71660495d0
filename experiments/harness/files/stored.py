"""What a reader gives, and how large that may be."""

import dataclasses
import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

LIMIT = 2**33  # Entries: 69 GB in double precision.
_LISTED = 8


class Stored(NamedTuple):
    """An array in a file, before it is read."""

    shape: tuple[int, ...]  # Empty if it holds no numbers, or if only reading will tell.
    read: Callable[[], Any]  # Gives an array, a sparse matrix or a `Table`.
    sparse: bool = False  # If so, or if it has no shape, `read` checks the size.

    @property
    def is_matrix(self) -> bool:
        return len(self.shape) > 1 and min(self.shape[0], math.prod(self.shape[1:])) > 1

    def is_vector(self, length: int) -> bool:
        return self.shape in ((length,), (length, 1), (1, length))


Arrays = dict[str, Stored]  # A file of one unnamed array has the name "".


class Table(NamedTuple):
    """Columns of numbers, and what the user should know of how they were read."""

    values: Any
    names: Sequence[str] = ()
    notes: Sequence[str] = ()
    left_out: Mapping[str, str] = {}  # What each other column holds.


@dataclasses.dataclass(frozen=True)
class TableOptions:
    """What settles an ambiguous table. None leaves it to be detected."""

    separator: str | None = None
    decimal: str | None = None
    header: int | None = None
    index: bool | None = None
    drop: tuple[str, ...] = ()


def check_size(entries: int) -> None:
    """Refuse more entries than the `LIMIT`, or than this machine could hold."""
    size = f"it has {entries:,} entries or more"
    if entries > LIMIT:
        raise ValueError(f"{size}, and the limit is {LIMIT:,}; save a part of it")
    if hasattr(os, "sysconf"):
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        if 8 * entries > memory:
            raise ValueError(f"{size}, too large for {memory / 1e9:.0f} GB of memory; save a part")


def listing(names: Any) -> str:
    names = list(names)
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(repr(name[:60]) for name in names[:_LISTED]) + more
