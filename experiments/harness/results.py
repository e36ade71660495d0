"""Result files: versioned JSON, written atomically."""

import json
import math
import os
import platform
import re
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxsketch as jsk
from jaxsketch._compiler.machines import home
from jaxsketch._kernels import library
from jaxsketch._kernels.dispatch import is_native

VERSION = 1


def kernels() -> str:
    """Which form of jaxsketch's kernels is in use."""
    return f"native ({library.in_use()})" if is_native(home(), np.float32) else "JAX only"


def _processor() -> str:
    """On Linux the model's name and numbers, since a virtual machine may hide most of the name."""
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    found = dict(re.findall(r"^(model name|cpu family|model)\s*: (.*)$", text, re.MULTILINE))
    if len(found) < 3:
        return platform.processor() or platform.machine()
    return f"{found['model name']}, family {found['cpu family']}, model {found['model']}"


def environment() -> dict[str, Any]:
    """The versions and devices behind a measurement."""
    versions = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy")}
    return {
        "versions": {"python": platform.python_version(), "jaxsketch": jsk.__version__, **versions},
        "devices": [device.device_kind for device in jax.devices()],
        "processes": jax.process_count(),
        "processor": _processor(),
        "kernels": kernels(),
    }


def plain(value: Any) -> Any:
    """`value` in types that strict JSON has. NaN and the infinities become strings."""
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, (np.ndarray, np.generic, jax.Array)):
        value = np.asarray(value).tolist()
    if isinstance(value, (list, tuple)):
        return [plain(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def write_atomically(path: Path, content: bytes) -> None:
    """Leave either the old file or the whole new one, whenever the process is killed."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    with partial.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def save(path: Path, record: dict[str, Any]) -> None:
    write_atomically(path, json.dumps(plain({"version": VERSION} | record)).encode())


def parse(content: bytes) -> dict[str, Any]:
    """A stored record. Raises ValueError, with the reason, for anything else."""
    try:
        record = json.loads(content)
    except ValueError:
        raise ValueError("is not JSON") from None
    if not isinstance(record, dict) or "version" not in record:
        raise ValueError("is not a result file")
    if record["version"] != VERSION:
        raise ValueError(f"has format version {record['version']}, and this code reads {VERSION}")
    if not {"experiment", "settings", "environments", "results"} <= record.keys():
        raise ValueError("is not a result file")
    return record
