"""Rewrite the tables of docs/accelerators.md: `make census`, or `python -m benchmarks.census [gpu] [tpu]`."""

import json
import os
import subprocess
import sys

import jax
from tabulate import tabulate

from ..pages import fill
from .cases import MAIN, OTHERS
from .counting import Work

_SETTINGS = {
    # The autotuner and the sort that needs it would both try to run kernels.
    "gpu": {
        "XLA_FLAGS": "--xla_gpu_autotune_level=0 --xla_gpu_enable_cub_radix_sort=false",
        "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1",
    },
    "tpu": {
        "TPU_ACCELERATOR_TYPE": "v5litepod-4",
        "TPU_WORKER_ID": "0",
        "TPU_WORKER_HOSTNAMES": "localhost",
        "TPU_SKIP_MDS_QUERY": "1",
    },
}
# The TPU's library would otherwise look for a cloud host.
_WITHOUT_NETWORK = ["unshare", "--map-root-user", "--net"]


def counted(target, names):
    command = [*_WITHOUT_NETWORK, sys.executable, "-m", "benchmarks.census.compiling", target, *names]
    environment = os.environ | _SETTINGS[target] | {"JAX_PLATFORMS": "cpu", "TF_CPP_MIN_LOG_LEVEL": "3"}
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as compiler:
        for line in compiler.stdout:
            print(target, line, end="", flush=True)
            ((name, found),) = json.loads(line).items()
            yield name, Work(*found["same"]), Work(*found["own"]), found["scratch"]
    if compiler.returncode:
        raise SystemExit(f"Compiling for the {target.upper()} failed. It needs Linux, and the extra `census`.")


def megabytes(count):
    return f"{count / 1e6:,.0f}"


def gpu_table():
    rows = [
        [name, f"{same.kernels:,}", same.waits, megabytes(same.written), megabytes(scratch)]
        + ["" if own == same else f"{own.kernels:,}; {megabytes(own.written)}"]
        for name, same, own, scratch in counted("gpu", MAIN | OTHERS)
    ]
    return rows, ["Case", "Kernels", "Waits", "MB written", "MB of scratch", "If the runs' gaps differ: kernels; MB"]


def tpu_table():
    rows = [
        [name, f"{same.kernels:,}", megabytes(scratch), "" if own == same else f"{own.kernels:,}"]
        for name, same, own, scratch in counted("tpu", MAIN)
    ]
    return rows, ["Case", "Kernels", "MB of scratch", "If the runs' gaps differ: kernels"]


for target in sys.argv[1:] or _SETTINGS:
    table = tabulate(*{"gpu": gpu_table, "tpu": tpu_table}[target](), "pipe", disable_numparse=True)
    fill("accelerators.md", target, f"{table}\n\nJAX {jax.__version__}, float32.")
