"""CSV and other delimited text. pandas reads it, once its `Layout` is known."""

import itertools
import warnings
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from experiments.harness.files.columns import INDEX, Column, assembled, drop
from experiments.harness.files.layout import SPACE, Layout, detect
from experiments.harness.files.stored import Table, TableOptions, check_size
from experiments.harness.files.text import Text

_BATCH = 2**19  # Cells.


def read(text: Text, options: TableOptions) -> Table:
    layout = detect(text.top, options)
    columns = [Column(name, j + 1) for j, name in enumerate(layout.names)]
    if layout.header and not layout.names[0] and options.index is None:
        columns[0].kind = INDEX
    drop(columns, options)
    with text.opened() as file:
        for rows, batch in _batches(file, layout):
            check_size(int(rows[-1]) * len(columns))
            for column, values in zip(columns, batch, strict=False):
                if column.kind is None:
                    column.add(values, rows, layout.marks)
    first = columns[0]
    if not layout.header and options.index is None and first.counts_rows_from(0):
        whole_numbers = (
            text.top[-1].split(layout.separator.strip() or None)[0].strip('" \n').isdigit()
        )
        if whole_numbers and len(columns) > 1:
            raise ValueError(
                "its first column counts the rows from 0 and has no name, so it may be an index or "
                "data; pass --index or --no-index"
            )
    return assembled(columns, options, layout.notes, layout.above + 1)


def _batches(file: IO[str], layout: Layout) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
    """The numbers of some rows, and their columns. Empty rows and comments are left out."""
    import pandas

    for _ in itertools.islice(iter(file.readline, ""), layout.above):
        pass
    reader = pandas.read_csv(
        file,
        sep=r"\s+" if layout.separator == SPACE else layout.separator,
        decimal=layout.marks.decimal,
        header=None,
        names=range(layout.fields + 1),  # The spare one shows a row that is too long.
        index_col=False,
        skipinitialspace=True,
        skip_blank_lines=False,  # So that rows keep their numbers.
        keep_default_na=False,
        na_values=[""],
        low_memory=False,
        chunksize=max(_BATCH // layout.fields, 256),
    )
    with reader, warnings.catch_warnings(action="ignore", category=pandas.errors.ParserWarning):
        try:
            for frame in reader:
                frame = frame[_are_data(frame, layout)]
                rows, beyond = (
                    frame.index.to_numpy() + layout.above + 1,
                    frame.iloc[:, len(layout.names) :],
                )
                if (long := beyond.map(_is_filled, na_action="ignore").eq(True).any(axis=1)).any():
                    raise ValueError(
                        f"row {rows[long.argmax()]:,} has more than the {len(layout.names)} fields "
                        "of the others"
                    )
                if len(rows):
                    yield rows, [values.to_numpy() for _, values in frame.items()]
        except pandas.errors.ParserError as error:
            raise ValueError(f"{error} (counting from row {layout.above + 1})") from None


def _is_filled(cell: Any) -> bool:
    return bool(str(cell).strip("\x1a \t\xa0"))


def _are_data(frame: Any, layout: Layout) -> np.ndarray:
    """A row with a number in a column that holds only numbers is data. The others need a look."""
    numbers = frame.select_dtypes(["number", "bool"])
    kept = numbers.notna().to_numpy().any(axis=1)
    if frame[0].dtype.kind not in "biuf":
        kept &= ~frame[0].astype(str).str.match(r"#(\s|$)", na=False).to_numpy(bool)
    for i, row in zip(np.flatnonzero(~kept), frame[~kept].to_numpy(object), strict=True):
        cells = [str(cell).strip() if cell == cell else "" for cell in row]
        filled = list(filter(_is_filled, cells))
        note = filled and filled[0].startswith("#") and (len(filled) == 1 or cells[0][1:2] in " ")
        repeat = layout.header and cells[: len(layout.names)] == layout.names
        kept[i] = bool(filled) and not ((note and cells[0]) or repeat)
    return kept
