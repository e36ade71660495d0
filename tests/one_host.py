"""One of two processes: given ADDRESS INDEX ROWS.npz, it prints what they compute together."""

import json
import sys

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import NamedSharding, PartitionSpec

import jaxsketch as jsk

address, index, path = sys.argv[1:]
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(address, 2, int(index), cluster_detection_method="deactivate")

mesh = jax.sharding.Mesh(np.array(jax.devices()), ("rows",))
rows, key = NamedSharding(mesh, PartitionSpec("rows")), jax.random.key(0)
A, b, W = (jax.make_array_from_process_local_data(rows, np.load(path)[name]) for name in "AbW")
results = (
    jsk.srht(key, 10, len(A)) @ A,
    jsk.lstsq(key, A, b, m=48).x,
    process_allgather(jsk.lstsq(key, W, np.load(path)["c"]).x, tiled=True),
    jsk.monte_carlo(key, jax.random.normal, 5),
)
print(json.dumps([np.asarray(result).tolist() for result in results]))
