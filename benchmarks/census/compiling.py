"""Compile cases for one device, and print their counts as lines of JSON. `__main__` starts this in its own process."""

import json
import os
import re
import sys

import jax
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .cases import MAIN, OTHERS
from .counting import Program

# An H100 SXM, from XLA's own table of devices.
_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "memory_bandwidth": 3_352_320_000_000,
    "device_memory_size": 84_942_979_072,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    **{f"block_dim_limit_{axis}": limit for axis, limit in zip("xyz", (2**31 - 1, 65535, 65535), strict=True)},
    **{f"thread_dim_limit_{axis}": limit for axis, limit in zip("xyz", (1024, 1024, 64), strict=True)},
    **{f"{part}_version": '"13.0.0"' for part in ("driver", "runtime", "compile_time_toolkit")},
    "cuda_compute_capability": "{ major: 9 feature_extension: ACCELERATED_FEATURES }",
}


def absent_device(target):
    if target == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]
    jax.devices()  # this loads the CUDA plug-in
    fields = " ".join(f"{name}: {value}" for name, value in _H100.items())
    config = f'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" gpu_device_info {{ {fields} }}'
    config += " dnn_version_info { major: 9 minor: 10 }"
    return topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1").devices[0]


def counts(case, device):
    key, place = jax.eval_shape(jax.random.key, 0), NamedSharding(Mesh([device], ("one",)), PartitionSpec())
    shapes = [
        jax.ShapeDtypeStruct(one.shape, one.dtype, sharding=place) for one in (jax.eval_shape(case.readings, key), key)
    ]
    compiled = jax.jit(lambda ys, key: case(ys, key)).lower(*shapes).compile()
    program = Program(compiled.as_text())
    return {
        "same": program.work(True),
        "own": program.work(False),
        "scratch": compiled.memory_analysis().temp_size_in_bytes,
    }


if __name__ == "__main__":
    target = sys.argv[1]
    device = absent_device(target)
    jax.default_backend = lambda: target  # as it would be on a machine with that device
    for name, case in (MAIN | OTHERS if target == "gpu" else MAIN).items():  # the TPU's compiler is far slower
        wanted = re.search(os.environ.get("ONLY", ""), name)
        print(json.dumps({name: counts(case, device) if wanted else None}), flush=True)
