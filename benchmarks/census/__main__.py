"""Rewrite the tables of docs/accelerators.md: `make census`, or `python -m benchmarks.census [gpu] [tpu]`.

With a regular expression in the variable ONLY, the cases whose names do not match it keep their rows.
"""

import json
import os
import subprocess
import sys
from importlib.metadata import version

from ..pages import fill, rows_of, table
from .counting import Work

# The TPU's library looks for a cloud host when it starts. So only processes with no network start JAX's plug-ins, and
# this one must make no array.
_WITHOUT_NETWORK = ["unshare", "--map-root-user", "--net"]
_SETTINGS = {
    "JAX_PLATFORMS": "cpu",
    "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1",
    "TF_CPP_MIN_LOG_LEVEL": "3",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
}
# The autotuner, and a sort that needs it, would try to run kernels.
_FLAGS = {"gpu": "--xla_gpu_autotune_level=0 --xla_gpu_enable_cub_radix_sort=false", "tpu": ""}


def counted(target, cells):
    kept = {row[0]: row for row in rows_of("accelerators.md", target)}
    command = [*_WITHOUT_NETWORK, sys.executable, "-m", "benchmarks.census.compiling", target]
    environment = os.environ | _SETTINGS | {"XLA_FLAGS": _FLAGS[target]}
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as compiler:
        for line in compiler.stdout:
            print(target, line, end="", flush=True)
            ((name, found),) = json.loads(line).items()
            yield [name, *cells(Work(*found["same"]), Work(*found["own"]), found["scratch"])] if found else kept[name]
    if compiler.returncode:
        raise SystemExit(f"Compiling for the {target.upper()} failed. It needs Linux, and the extra `census`.")


def megabytes(count):
    return f"{count / 1e6:,.0f}"


def gpu_table():
    def cells(same, own, scratch):
        differing = "" if own == same else f"{own.kernels:,}; {megabytes(own.written)}"
        return f"{same.kernels:,}", same.waits, megabytes(same.written), megabytes(scratch), differing

    header = ["Case", "Kernels", "Waits", "MB written", "MB of scratch", "If the runs' gaps differ: kernels; MB"]
    return table(list(counted("gpu", cells)), header)


def tpu_table():
    def cells(same, own, scratch):
        return f"{same.kernels:,}", megabytes(scratch), "" if own == same else f"{own.kernels:,}"

    header = ["Case", "Kernels", "MB of scratch", "If the runs' gaps differ: kernels"]
    return table(list(counted("tpu", cells)), header)


for target in sys.argv[1:] or _FLAGS:
    counts = {"gpu": gpu_table, "tpu": tpu_table}[target]()
    fill("accelerators.md", target, f"{counts}\n\nJAX {version('jax')}, float32.")
