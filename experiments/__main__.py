"""Run every experiment, passing on the options: `python -m experiments --quick`."""

import subprocess
import sys

from experiments import SCRIPTS
from experiments.harness.run import make_parser

make_parser(__doc__, "python -m experiments").parse_args()
failed = [
    name
    for name in SCRIPTS
    if subprocess.run([sys.executable, "-m", f"experiments.{name}", *sys.argv[1:]]).returncode
]
sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
