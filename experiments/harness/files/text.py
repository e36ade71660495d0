"""A text file, whatever its compression, encoding and line ends."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

NUMBER = r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][+-]?\d+)?|nan|inf(?:inity)?)"

_TOP_LINES, _TOP_SIZE, _BLOCK = 1000, 2**17, 2**20
_LONGEST_LINE = 2**26
_MARKS = {  # The longer marks come first.
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}


def _encoding(start: bytes) -> str:
    for name, marks in _MARKS.items():
        if start.startswith(marks):
            return name
    for name, zeros, others in (("le", start[1::2], start[::2]), ("be", start[::2], start[1::2])):
        if zeros.count(0) > len(zeros) / 2 and 0 not in others:
            return f"utf-16-{name}"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"  # Any other such page agrees with it on digits and signs.
    return "utf-8"


class Text:
    """`top` holds its first lines."""

    def __init__(self, path: Path, start: bytes) -> None:
        self._path, self._start = path, start
        with self._bytes() as file:
            self._encoding = _encoding(file.read(_TOP_SIZE))
        self.top: list[str] = []
        with self.opened() as file:
            size = 0
            for line in lines(file):
                self.top.append(line)
                size += len(line)
                if len(self.top) == _TOP_LINES or (size > _TOP_SIZE and len(self.top) >= 30):
                    break

    @staticmethod
    def members(archive: zipfile.ZipFile) -> list[str]:
        """The files that a user put in it."""
        return [n for n in archive.namelist() if not (n.endswith("/") or n.startswith("__MACOSX"))]

    @contextlib.contextmanager
    def _bytes(self) -> Iterator[Any]:
        path, start = self._path, self._start
        if start.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(path) as archive, archive.open(self.members(archive)[0]) as file:
                yield file
        elif start.startswith(b"\x28\xb5\x2f\xfd"):
            import pyarrow

            with pyarrow.input_stream(path, compression="zstd") as file:
                yield file
        else:
            kinds = ((rb"\x1f\x8b", gzip.open), (rb"BZh\d", bz2.open), (rb"\xfd7zXZ", lzma.open))
            opener = next((each for magic, each in kinds if re.match(magic, start)), open)
            with opener(path, "rb") as file:
                yield file

    @contextlib.contextmanager
    def opened(self) -> Iterator[IO[str]]:
        with self._bytes() as file, io.TextIOWrapper(file, self._encoding, "replace") as text:
            yield text


def lines(file: IO[str]) -> Iterator[str]:
    while line := file.readline(_LONGEST_LINE):
        if len(line) == _LONGEST_LINE:
            raise ValueError(f"a line is longer than the limit of {_LONGEST_LINE:,} characters")
        yield line


def checked_blocks(file: IO[str], done: int, line: str, form: str) -> Iterator[str]:
    """The rest of the file in lower case, after `done` lines. Each is blank or matches `line`."""
    stray = re.compile(rf"^(?![ \t]*(?:{line})?[ \t]*$).*", re.M | re.A)
    while block := (file.read(_BLOCK) + next(lines(file), "")).lower():
        if found := stray.search(block):
            number = done + block.count("\n", 0, found.start()) + 1
            raise ValueError(f"line {number} is {found[0].strip()[:60]!r}, and should be {form}")
        done += block.count("\n")
        yield block
