"""Matrix Market text. SciPy reads it, once we have checked the lines that it would misread.

SciPy's parser stops at the first character that it does not know and goes on to the next line, so
to it "1,5" and "1.5D3" are 1 and 1.5. Nor does it count the values of a symmetric array.
"""

import io
import re
from typing import Any

import scipy.io

BANNER = "%%MatrixMarket"

_INDEX = r"\d+"
_INTEGER = r"[+-]?\d+"
_REAL = r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][+-]?\d+)?|nan|inf(?:inity)?)"
_VALUES = {"pattern": [], "integer": [_INTEGER], "unsigned-integer": [_INTEGER]}
_VALUES |= {"real": [_REAL], "double": [_REAL], "complex": [_REAL, _REAL]}
_NAMES = {_INDEX: "INDEX", _INTEGER: "INTEGER", _REAL: "NUMBER"}


def decode(content: bytes) -> str:
    """The text, whichever encoding and line ends an editor gave it."""
    wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")
    return re.sub(r"\r\n?", "\n", content.decode("utf-16" if wide else "utf-8-sig", "replace"))


def has_banner(start: bytes) -> bool:
    return decode(start).lstrip().lower().startswith(BANNER.lower())


def read(content: bytes) -> Any:
    """A NumPy array or a SciPy sparse matrix. Raises ValueError with the reason."""
    text = decode(content).lower() + "\n"
    head = re.match(r"\s*%%matrixmarket(.*)\n(?:[ \t]*(?:%.*)?\n)*(.*)\n", text)
    if head is None or not re.fullmatch(r"\s*\d+(\s+\d+){1,2}\s*", head[2]):
        raise ValueError("the line of sizes is missing after the Matrix Market header")
    header = f"{BANNER} {' '.join(head[1].split())}\n{head[2]}\n"
    rows, columns, entries, layout, field, symmetry = scipy.io.mminfo(_stream(header))

    fields = [_INDEX] * (2 * (layout == "coordinate")) + _VALUES[field]
    entry = r"[ \t]+".join(fields)
    stray = re.compile(rf"^(?![ \t]*(?:{entry}|%.*)?[ \t]*$).*", re.M | re.A).search(
        text, head.end()
    )
    if stray:
        number, form = (
            text.count("\n", 0, stray.start()) + 1,
            " ".join(map(_NAMES.__getitem__, fields)),
        )
        raise ValueError(f"line {number} is {stray[0].strip()[:60]!r}, and should be {form}")

    lines = re.findall(r"^[ \t]*([^%\s].*)", text[head.end() :], re.M)
    if layout == "array" and symmetry != "general":
        entries = rows * (columns + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    if len(lines) != entries:
        cause = "it is truncated: " if len(lines) < entries else ""
        raise ValueError(f"{cause}its header promises {entries} entries, and it has {len(lines)}")
    body = "\n".join(lines).replace("d", "e").replace("+", "")
    return scipy.io.mmread(_stream(f"{header}{body}\n"), spmatrix=False)


def _stream(text: str) -> io.BytesIO:
    return io.BytesIO(text.encode())
