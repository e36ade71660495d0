"""Run every experiment, passing on the options: `python -m experiments --quick`.

With --data, run those that take it.
"""

from experiments.harness import data_options

if __name__ == "__main__":
    data_options.read_first(right_side=False)

import subprocess
import sys

from experiments import SCRIPTS, SCRIPTS_ON_DATA
from experiments.harness.cli import make_parser

parser = make_parser(__doc__, "python -m experiments")
data_options.add_data_options(parser)
on_data = data_options.data_from(parser.parse_args(), right_side=False) is not None
data_options.forget()
failed = [
    name
    for name in (SCRIPTS_ON_DATA if on_data else SCRIPTS)
    if subprocess.run([sys.executable, "-m", f"experiments.{name}", *sys.argv[1:]]).returncode
]
sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
