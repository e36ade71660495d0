"""Compile one program for a chip that is not there, and print the figures as JSON."""

import json
import math
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec, SingleDeviceSharding

from experiments.tpu import offline
from experiments.tpu.estimate import estimate, named_control_flow
from experiments.tpu.programs import PROGRAMS, Program

_A100 = """
    platform_name: "CUDA"  device_description_str: "A100"  dnn_version_info { major: 9 }
    gpu_device_info {
        cuda_compute_capability { major: 8 }  core_count: 108  fpus_per_core: 64
        clock_rate_ghz: 1.41  memory_bandwidth: 2039000000000  device_memory_size: 85000000000
        l2_cache_size: 41943040  shared_memory_per_core: 167936  shared_memory_per_block: 49152
        shared_memory_per_block_optin: 166912  threads_per_warp: 32  threads_per_block_limit: 1024
        threads_per_core_limit: 2048  registers_per_core_limit: 65536
        registers_per_block_limit: 65536  block_dim_limit_x: 2147483647
        block_dim_limit_y: 65535  block_dim_limit_z: 65535
    }
"""


def devices(platform: str) -> list[Any]:
    if platform == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices
    return topologies.get_topology_desc(
        "a100", "cuda", target_config=_A100, topology="1x1x4"
    ).devices


def figures(function: Callable[..., Any], args: Sequence[Any], program: Program) -> dict[str, Any]:
    with jax.default_matmul_precision("highest"), named_control_flow():
        lowered = jax.jit(function).lower(*args)
    start = time.process_time()
    compiled: Any = lowered.compile()
    seconds, memory = time.process_time() - start, compiled.memory_analysis()
    found = estimate(compiled.as_text(), program.trips or {})
    return {
        "seconds": seconds,
        "code": memory.generated_code_size_in_bytes,
        "spare": memory.temp_size_in_bytes,
        "operand": 4 * math.prod(program.shapes[0]) // program.chips,
        "milliseconds": None if program.trips is None else found.milliseconds,
        "unrated": found.unrated,
    }


def main(platform: str, name: str, *sides: str) -> None:
    offline.insist()  # JAX loads a plugin only when it is asked for a device.
    program = PROGRAMS[name]
    chips = devices(platform)[: program.chips]
    whole = cut = SingleDeviceSharding(chips[0])
    if program.chips > 1:
        mesh = Mesh(np.array(chips), ("rows",))
        whole, cut = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in ((), ("rows",)))
    key = jax.ShapeDtypeStruct((2,), np.uint32, sharding=whole)
    arrays = [jax.ShapeDtypeStruct(shape, np.float32, sharding=cut) for shape in program.shapes]
    found = {"ours": figures(program.ours, [key, *arrays], program)}
    if program.peer and "peer" in sides:
        found["peer"] = figures(program.peer, arrays, program)
    print(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
