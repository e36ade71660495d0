"""Telling from its first lines how a table is written: its separator, header and decimal mark."""

import collections
import csv
import functools
import re
from typing import NamedTuple

from experiments.harness.files import cells
from experiments.harness.files.cells import COMMA, POINT, Marks, is_word
from experiments.harness.files.stored import TableOptions

SPACE = " "  # Any run of blanks.
_SEPARATORS = ("\t", ";", "|", ",", SPACE)
_LOOKED_AT = 16  # The columns that the search for a separator and a header judges by.

is_number = functools.lru_cache(2**12)(cells.is_number)


class Row(NamedTuple):
    line: int  # The last one that it takes, counting from 1.
    cells: list[str]  # Without the empty ones at the end.
    fields: int  # With those.
    comment: bool


class Layout(NamedTuple):
    separator: str
    above: int  # The lines before the data.
    header: Row | None
    names: list[str]  # One for each column; empty where it has none.
    fields: int  # The most in a row, some of them empty.
    marks: Marks
    notes: list[str]


def _is_comment(fields: list[str]) -> bool:
    """A row of data may begin with #DIV/0!, or with a colour."""
    marked = bool(fields) and fields[0].startswith(("#", "%"))
    return marked and (fields[0][1:2] in " #%" or not any(map(is_number, fields[1:_LOOKED_AT])))


def _rows(lines: list[str], separator: str) -> list[Row]:
    if separator == SPACE:
        lines = [line.replace("\t", SPACE).strip() + "\n" for line in lines]
    reader, rows = csv.reader(lines, delimiter=separator, skipinitialspace=True), []
    try:
        for fields in reader:
            found = [cell.strip() for cell in fields]
            if comment := _is_comment(found):
                found[0] = found[0].lstrip("#% ")
                found = found[1:] if separator == SPACE and not found[0] else found
            while found and not found[-1]:
                found.pop()
            rows += [Row(reader.line_num, found, len(fields), comment)] if found else []
    except csv.Error:  # A field too long for the reader, so this is not the separator.
        return []
    return rows


class _Cut(NamedTuple):
    """The lines, cut at one separator."""

    separator: str
    rows: list[Row]
    width: int
    numeric: list[int]  # Those of the first columns that mostly hold numbers.
    first: int  # The first row of data.

    @classmethod
    def of(cls, lines: list[str], separator: str) -> "_Cut | None":
        rows = _rows(lines, separator)
        counted = [row.cells for row in rows if not row.comment]
        counted = [row for row in counted if any(map(is_number, row[:_LOOKED_AT] + row[-1:]))]
        if not counted:
            return None
        width = collections.Counter(map(len, counted[::-1])).most_common(1)[0][0]
        usual = [row for row in counted if len(row) == width][-30:]
        columns = sorted({*range(min(width, _LOOKED_AT)), width - 1})
        numeric = [j for j in columns if 2 * sum(is_number(row[j]) for row in usual) > len(usual)]

        def is_whole(row: Row) -> bool:
            return len(row.cells) >= width and all(is_number(row.cells[j]) for j in numeric)

        def is_damaged(row: Row) -> bool:
            """Data with a bad value must not pass for a header or a title."""
            if len(row.cells) != width:
                return not any(map(is_word, row.cells)) and any(map(is_number, row.cells))
            own = [row.cells[j] for j in numeric]
            return any(map(is_number, own)) or (
                not any(map(is_word, row.cells)) and own[0][:1] != "-"
            )

        first = next((i for i, row in enumerate(rows) if is_whole(row) and not row.comment), None)
        if first is None or not numeric:
            return None
        while first and not rows[first - 1].comment and is_damaged(rows[first - 1]):
            first -= 1
        return cls(separator, rows, width, numeric, first)

    @property
    def merit(self) -> tuple[bool, bool, bool, bool, float]:
        """Commas and blanks also turn up inside cells, so they need the better case."""
        share = len(self.numeric) / min(self.width, _LOOKED_AT + 1)
        above = self.rows[self.first - 1].cells if self.first else None
        fits = above is None or len(above) == self.width
        return self.width > 1, share == 1, fits, self.separator not in (",", SPACE), share


def _is_numbered(row: Row, below: list[Row]) -> bool:
    """Whether a row with numbers in it is a header, such as the 0, 1, 2 that pandas writes."""
    places = [j for j, cell in enumerate(row.cells) if is_number(cell)]
    own = [row.cells[j] for j in places]
    if not re.fullmatch(r"\d+", own[0] if own else "") or not below:
        return False
    if own != [str(int(own[0]) + i) for i in range(len(own))]:
        return False
    under = [other.cells[j] for other in below[:30] for j in places if j < len(other.cells)]
    fractions, from_zero = not any(re.fullmatch(r"[+-]?\d+", cell) for cell in under), own[0] == "0"
    if from_zero and (not row.cells[0] or (fractions and len(own) > 2)):
        return True
    if len(own) > 1 and (from_zero or fractions or int(own[0]) > 1000):  # Years, say.
        raise ValueError(
            f"row {row.line} counts up from {own[0]}, so it may be a header or data; pass "
            f"--header {row.line} or --header 0"
        )
    return False


def _are_labels(column: list[str]) -> bool:
    counting = column == [str(i + 1) for i in range(len(column))]
    return counting or (all(map(is_word, column)) and len(set(column)) == len(column))


def _header(cut: _Cut) -> Row | None:
    rows, first, width = cut.rows, cut.first, cut.width
    above = [row for row in rows[:first] if any(map(is_word, row.cells))]
    fitting = [row for row in above if len(row.cells) == width]
    if fitting and (
        fitting[-1] is above[-1] or not (fitting[-1].comment or cut.separator == SPACE)
    ):
        header = fitting.pop()
        # A second row of words is data with bad values, or else the user has to say what.
        while cut.separator != SPACE and fitting and fitting[-1].line == header.line - 1:
            header = header if fitting[-1].comment else fitting[-1]
            fitting.pop()
        return header
    if _is_numbered(rows[first], rows[first + 1 :]):
        return rows[first]
    if not above or len((last := above[-1]).cells) < min(2, width - 1) or last.comment:
        return None
    if len(last.cells) == width - 1 > 1 and _are_labels([row.cells[0] for row in rows[first:]]):
        return last._replace(cells=["", *last.cells])  # As R writes its row names.
    if cut.separator == SPACE or len(last.cells) == 1:
        return None
    if last.fields >= width:
        return last
    raise ValueError(
        f"row {last.line} has {len(last.cells)} fields and the rows below it have {width}, as when "
        "decimal commas are not quoted; if it is a title, pass --header 0"
    )


def _row_at(cut: _Cut, line: int) -> Row | None:
    found = next((row for row in cut.rows if row.line == line), None)
    if line and found is None:
        raise ValueError(f"--header {line} names a row that is empty, or too far down")
    return found


def _marks(rows: list[Row], separator: str) -> Marks:
    """A cell such as 1,234 can be read in two ways, so the other cells have to decide."""
    votes, doubt = collections.Counter[Marks](), None
    marked = (cell for row in rows for cell in row.cells if "," in cell or "." in cell)
    for cell, _ in zip(marked, range(2000), strict=False):
        fits = [marks for marks in (POINT, COMMA) if marks.number(cell) is not None]
        if len(fits) == 1:
            votes[fits[0]] += 1
        elif is_number(cell) and ("," in cell or separator == ";"):
            doubt = doubt or cell
    if doubt and not votes:
        raise ValueError(
            f"{doubt!r} may have a decimal mark or a mark for thousands; pass --decimal point or "
            "--decimal comma"
        )
    return votes.most_common(1)[0][0] if votes else Marks()


def detect(lines: list[str], options: TableOptions) -> Layout:
    hint = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None  # Excel's.
    given = options.separator or (hint and hint[1])
    lines = ["\n", *lines[1:]] if hint else lines
    cuts = [cut for each in ([given] if given else _SEPARATORS) if (cut := _Cut.of(lines, each))]
    if not cuts:
        raise ValueError("it is text, but has no column of numbers; --separator may help")
    cut = max(cuts, key=lambda cut: cut.merit)

    header = _header(cut) if options.header is None else _row_at(cut, options.header)
    below = [row for row in cut.rows if header and row.line > header.line and not row.comment]
    data = below if header else cut.rows[cut.first :]
    above = (
        header.line if header else cut.rows[cut.first - 1].line if cut.first else int(bool(hint))
    )
    names = header.cells if header else []
    names = names + [""] * (cut.width - len(names))
    marks = Marks(options.decimal, True) if options.decimal else _marks(data, cut.separator)

    notes = [f"Row {header.line} is its header." if header else "It has no header."]
    if skipped := sum(row.line <= above for row in cut.rows) - bool(header):
        notes.append(f"Skipped {skipped} line{'s' * (skipped > 1)} above the table.")
    notes += ["It has decimal commas."] * (marks.decimal == ",")
    fields = max(len(names), *(row.fields for row in data), 0)
    return Layout(cut.separator, above, header, names, fields, marks, notes)
