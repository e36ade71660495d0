"""Running a compiler where it can reach no network.

By default libtpu asks a cloud's metadata service where it is. Settings tell it not to, and a
network namespace with no route makes sure.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

_SETTINGS = {
    "JAX_PLATFORMS": "cpu",
    "JAX_ENABLE_COMPILATION_CACHE": "false",
    "JAX_ENABLE_X64": "false",
    "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1",
    "TPU_SKIP_MDS_QUERY": "1",
    "ENABLE_RUNTIME_UPTIME_TELEMETRY": "0",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
    "ALLOW_MULTIPLE_LIBTPU_LOAD": "1",  # No chip is opened, so processes need not take turns.
}
_ROOT = Path(__file__).parents[2]
_NAMESPACE = "/proc/self/ns/net"
_OUTER = "JAXSKETCH_OUTER_NAMESPACE"


def isolation() -> list[str] | None:
    """The command that gives a process a network namespace of its own, if there is one."""
    for flags in ("-rn", "-n") if shutil.which("unshare") else ():
        if subprocess.run(["unshare", flags, "true"], capture_output=True).returncode == 0:
            return ["unshare", flags]
    return None


def run(prefix: Sequence[str], module: str, *args: str) -> subprocess.CompletedProcess[str]:
    """Run a module of this repository under the `isolation` prefix."""
    with tempfile.TemporaryDirectory() as logs:
        settings = _SETTINGS | {"TPU_LOG_DIR": logs, _OUTER: os.readlink(_NAMESPACE)}
        command = [*prefix, sys.executable, "-m", module, *args]
        return subprocess.run(
            command, cwd=_ROOT, env=os.environ | settings, capture_output=True, text=True
        )


def insist() -> None:
    """Stop, unless `run` started this process and it has a namespace to itself."""
    if _OUTER not in os.environ or os.environ[_OUTER] == os.readlink(_NAMESPACE):
        sys.exit("This must run with no network. Start it with `make tpu`.")
