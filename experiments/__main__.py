"""Run every experiment, passing on the options: `python -m experiments --quick`.

With --data, run those that take it.
"""

import subprocess
import sys

from experiments import SCRIPTS, SCRIPTS_ON_DATA
from experiments.harness.cli import make_parser
from experiments.harness.loader import DataError, add_data_option, load

parser = make_parser(__doc__, "python -m experiments")
add_data_option(parser)
source = parser.parse_args().data
try:
    if source is not None:
        load(source)
except DataError as error:
    sys.exit(str(error))
failed = [
    name
    for name in (SCRIPTS if source is None else SCRIPTS_ON_DATA)
    if subprocess.run([sys.executable, "-m", f"experiments.{name}", *sys.argv[1:]]).returncode
]
sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
