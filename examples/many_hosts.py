"""Split one ensemble over several processes. Start this once on each host, with its own --process."""

import argparse

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

import kcqf_jax as kx

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--coordinator", required=True, help="host:port of process 0")
parser.add_argument("--processes", type=int, required=True)
parser.add_argument("--process", type=int, required=True)
options = parser.parse_args()
jax.distributed.initialize(options.coordinator, options.processes, options.process)

# Every process passes the same model, readings and key.
model, method, key = kx.systems.example_a(), kx.KCQF(n_samples=20_001, n_keys=2, min_ess=0), jax.random.key(0)
ys = kx.simulate(model, steps=20, runs=7, key=key).measurements
mesh = jax.make_mesh((jax.device_count(),), ("samples",))
mean = process_allgather(kx.run_batch(method, model, ys, key=key, mesh=mesh).mean, tiled=True)

difference = np.abs(mean - np.asarray(kx.run_batch(method, model, ys, key=key).mean)).max()
print(f"{jax.process_count()} processes; largest difference from one device: {difference:.2g}")
