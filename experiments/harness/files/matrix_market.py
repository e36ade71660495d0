"""Matrix Market text. SciPy reads it, once we have checked the lines that it would misread.

SciPy's parser stops at the first character that it does not know and goes on to the next line, so
to it "1,5" and "1.5D3" are 1 and 1.5. Nor does it count the values of a symmetric array.
"""

import io
import re
import tempfile
from pathlib import Path
from typing import IO, Any

from experiments.harness.files.stored import check_size
from experiments.harness.files.text import NUMBER, Text, checked_blocks, lines

BANNER = "%%MatrixMarket"

_INDEX = r"\d+"
_INTEGER = r"[+-]?\d+"
_VALUES = {"pattern": [], "integer": [_INTEGER], "unsigned-integer": [_INTEGER]}
_VALUES |= {"real": [NUMBER], "double": [NUMBER], "complex": [NUMBER, NUMBER]}
_NAMES = {_INDEX: "INDEX", _INTEGER: "INTEGER", NUMBER: "NUMBER"}


def has_banner(top: list[str]) -> bool:
    return BANNER.lower() in next((line for line in top if line.strip()), "").lower()


def _header(file: IO[str]) -> tuple[str, int]:
    """The banner and the line of sizes, and the number of the latter."""
    filled = ((number, line.strip()) for number, line in enumerate(lines(file), 1) if line.strip())
    kind = next(filled)[1].lower()[len(BANNER) :].split()
    number, sizes = next((pair for pair in filled if not pair[1].startswith("%")), (0, ""))
    if not re.fullmatch(r"\d+(\s+\d+){1,2}", sizes):
        raise ValueError("the line of sizes is missing after the Matrix Market header")
    return f"{BANNER} {' '.join(kind)}\n{sizes}\n", number


def read(text: Text) -> Any:
    """A NumPy array or a SciPy sparse matrix. Raises ValueError with the reason."""
    import scipy.io

    with text.opened() as file, tempfile.TemporaryDirectory() as folder:
        header, done = _header(file)
        rows, columns, entries, layout, field, symmetry = scipy.io.mminfo(
            io.BytesIO(header.encode())
        )
        check_size(rows * columns if layout == "array" else entries + rows)
        if layout == "array" and symmetry != "general":
            entries = rows * (columns + (-1 if symmetry == "skew-symmetric" else 1)) // 2

        fields, count = [_INDEX] * (2 * (layout == "coordinate")) + _VALUES[field], 0
        entry, form = r"[ \t]+".join(fields), " ".join(map(_NAMES.__getitem__, fields))
        with (path := Path(folder, "clean.mtx")).open("w", encoding="utf-8") as clean:
            clean.write(header)
            for block in checked_blocks(file, done, f"{entry}|%.*", form):
                found = re.findall(r"^[ \t]*([^%\s].*)", block, re.M)
                clean.write("\n".join([*found, ""]).replace("d", "e").replace("+", ""))
                count += len(found)
        if count != entries:
            cause = "it is truncated: " if count < entries else ""
            raise ValueError(f"{cause}its header promises {entries} entries, and it has {count}")
        return scipy.io.mmread(path, spmatrix=False)
