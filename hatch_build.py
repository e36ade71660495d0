"""Compiles the native kernels during an install. If that fails, the package works without them.

CXX chooses the compiler, and CXXFLAGS adds to its flags. Run as a script, this builds into the
folder given, and fails if the compiler does.
"""

import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

KERNELS = Path("jaxsketch", "_kernels", "cpp")
SOURCES = Path(__file__).parent / KERNELS
FLAGS = "-std=c++17 -O3 -fPIC -pthread -fvisibility=hidden -ffp-contract=fast -DNDEBUG"
AVX2 = "-mavx2 -mfma"
X86 = {"avx2": AVX2, "avx512": f"{AVX2} -mavx512f -mavx512dq -mavx512vl"}


def build(folder: Path) -> list[Path]:
    """One library for each instruction set, so that the linker cannot mix their code."""
    jaxlib = metadata.distribution("jaxlib")
    compiler = [
        *shlex.split(os.environ.get("CXX", "c++")),
        *FLAGS.split(),
        *shlex.split(os.environ.get("CXXFLAGS", "")),
    ]
    sets = {"portable": ""} | (X86 if platform.machine().lower() in ("x86_64", "amd64") else {})
    headers = ["-isystem", str(jaxlib.locate_file("jaxlib/include"))]
    objects = {name: [SOURCES / "kernels.cc", *flags.split()] for name, flags in sets.items()} | {
        "binding": [SOURCES / "binding.cc", *headers, f'-DJAXSKETCH_JAXLIB="{jaxlib.version}"'],
        "workers": [SOURCES / "workers.cc"],
    }
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(os.cpu_count()) as pool:

        def run(*args: Any) -> None:
            subprocess.run([*compiler, *args], cwd=scratch, check=True)

        list(pool.map(lambda name: run("-c", *objects[name], "-o", f"{name}.o"), objects))
        libraries = [folder.resolve() / f"lib{name}.so" for name in sets]
        for name, library in zip(sets, libraries, strict=True):
            library.unlink(missing_ok=True)  # A running program keeps the old file.
            # Of inline functions that several objects define, the first and portable one is kept.
            run("-shared", "binding.o", "workers.o", f"{name}.o", "-o", library)
    return libraries


class NativeKernels(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self.scratch = Path(tempfile.mkdtemp())
        editable = version == "editable"
        folder = SOURCES if editable else self.scratch
        try:
            libraries = build(folder)
        except (OSError, subprocess.CalledProcessError, metadata.PackageNotFoundError) as error:
            for stale in folder.glob("lib*.so"):
                stale.unlink()
            self.app.display_warning(f"Installing jaxsketch without its native kernels: {error}")
            return
        if not editable:
            build_data["force_include"] |= {str(f): str(KERNELS / f.name) for f in libraries}
            machine = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data.update(pure_python=False, tag=f"py3-none-{machine}")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        shutil.rmtree(self.scratch)


if __name__ == "__main__":
    build(Path(sys.argv[1]))
