"""The compilers' figures as a table, and against their budgets."""

from collections.abc import Iterator, Mapping
from typing import Any

Figures = Mapping[str, Any]

_MB = 1e6
_MOST_CODE = 40 * _MB
_MOST_SPARE = 1 / 4  # Of the operand, on each chip.
_TPU_COLUMNS = ("Compile, s", "Code, MB", "Spare MB", "Estimated ms", "Not estimated")
_GPU_COLUMNS = ("A100: compile, s", "Spare MB")


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 10 or value == 0 else f"{value:.2g}"


def _cell(sides: Figures, field: str, unit: float = 1, digits: bool = True) -> str:
    """Ours, then the peer's in brackets."""
    values = [side[field] / unit for side in sides.values() if side[field] is not None]
    texts = [_number(value) if digits else f"{value:,.0f}" for value in values]
    return " ".join([*texts[:1], *(f"({text})" for text in texts[1:])]) or "–"


def _moves(sides: Figures) -> str:
    """Those that move at least a hundredth of the operand, whose entries take 4 bytes."""
    ours = sides["ours"]
    large = [kind for kind, entries in ours["unrated"].items() if 400 * entries > ours["operand"]]
    return ", ".join(f"{kind}s" for kind in sorted(large)) or "–"


def table(tpu: Mapping[str, Figures], gpu: Mapping[str, Figures]) -> str:
    """A row for each program that the TPU's compiler has seen; or if none, the GPU's."""
    rows = [["Program", *(_TPU_COLUMNS if tpu else ()), *(_GPU_COLUMNS if gpu else ())]]
    rows.append(["---"] * len(rows[0]))
    for name in tpu or gpu:
        rows.append([name])
        if sides := tpu.get(name):
            rows[-1] += [_cell(sides, "seconds"), _cell(sides, "code", _MB)]
            rows[-1] += [_cell(sides, "spare", _MB, False), _cell(sides, "milliseconds")]
            rows[-1].append(_moves(sides))
        if gpu:
            sides = gpu.get(name, {})
            rows[-1] += [_cell(sides, "seconds"), _cell(sides, "spare", _MB, False)]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def overruns(name: str, ours: Figures) -> Iterator[str]:
    """The budgets that a program for a TPU exceeds. They do not depend on this machine's speed."""
    for field, most in (("code", _MOST_CODE), ("spare", _MOST_SPARE * ours["operand"])):
        if ours[field] > most:
            yield f"{name}: {field} is {ours[field] / _MB:,.0f} MB, above {most / _MB:,.0f} MB."
