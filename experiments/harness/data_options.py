"""`--data` and its options. This imports no JAX, so a script can read its file first."""

import argparse
import functools
import sys

from experiments.harness.files.formats import FORMATS
from experiments.harness.files.stored import TableOptions
from experiments.harness.loader import Data, DataError, load

NEED_DATA = {"target", "separator", "decimal", "header", "index", "drop"}
_SPELT_OUT = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "point": ".", "semicolon": ";"}

_load = functools.cache(load)
forget = _load.cache_clear


def _character(text: str) -> str:
    if len(found := _SPELT_OUT.get(text, text)) != 1:
        raise argparse.ArgumentTypeError(f"must be one character, or tab or space; got {text!r}")
    return found


def add_data_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("your own data").add_argument
    text = f"a matrix, from a {FORMATS} file; NAME picks one of several arrays"
    add("--data", metavar="FILE[:NAME]", help=text)
    add(
        "--target",
        metavar="NAME",
        help="the right-hand side: an array, or a column's name or number",
    )
    add("--drop", nargs="+", metavar="NAME", help="columns of a table to leave out")
    add(
        "--separator",
        type=_character,
        metavar="X",
        help="of a text table: a character, tab or space",
    )
    add("--decimal", type=_character, choices=".,", metavar="point|comma", help="its decimal mark")
    add("--header", type=int, metavar="ROW", help="the row that names its columns, or 0 for none")
    text = "whether its first column only labels the rows"
    add("--index", action=argparse.BooleanOptionalAction, help=text)


def data_from(args: argparse.Namespace, *, right_side: bool) -> Data | None:
    """It is read once however often this is called. A file that will not do ends the process."""
    if args.data is None:
        for option in sorted(NEED_DATA):
            if getattr(args, option) is not None:
                sys.exit(f"--{option} needs --data")
        return None
    table = TableOptions(
        args.separator, args.decimal, args.header, args.index, tuple(args.drop or ())
    )
    try:
        return _load(args.data, right_side=right_side, target=args.target, table=table)
    except DataError as error:
        sys.exit(str(error))


def read_first(*, right_side: bool) -> None:
    """For a script to call before its slow imports, so that a refusal comes at once."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    add_data_options(parser)
    try:
        args, others = parser.parse_known_args()
    except argparse.ArgumentError:  # The script's own parser will explain.
        return
    if args.data is not None and not {"-h", "--help"} & set(others):
        data_from(args, right_side=right_side)
