"""Compare this checkout with an earlier commit: python -m benchmarks.against COMMIT [CASE ...]

The two take turns, so that a slow spell of the machine falls on both. Every figure is this checkout's over the
commit's, but for the last two: the largest difference between their results, as a share of each result's largest value,
and this checkout's own seconds to trace and compile.
"""

import json
import os
import subprocess
import sys
import tempfile

import numpy as np
import pandas as pd

from .launch import HERE

COMPILATIONS, TURNS = 2, 8


def start(checkout, **settings):
    command, environment = [sys.executable, HERE / "contenders" / "every_path.py"], {"PYTHONPATH": str(checkout)}
    environment["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=os.environ | environment | settings
    )


def ask(process, request=""):
    print(request, file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def difference(old, new):
    pairs = [(np.nan_to_num(a), np.nan_to_num(b)) for a, b in zip(old, new, strict=False)]
    return max(np.abs(a - b).max() / (np.abs(a).max() or 1) for a, b in pairs)


def compare(processes, case):
    compiled = [[ask(process, case) for process in processes] for _ in range(COMPILATIONS)]
    compiling = np.min([[answer["compile"] for answer in pair] for pair in compiled], 0)
    running = np.min([[ask(process) for process in processes] for _ in range(TURNS)], 0)
    old, new = compiled[0]
    row = {
        "time": running[1] / running[0],
        "compile time": compiling[1] / compiling[0],
        "scratch memory": new["scratch"] / old["scratch"],
        "kernels": new["kernels"] / old["kernels"],
        "difference": difference(old["values"], new["values"]),
        "seconds to compile": compiling[1],
    }
    print(case, {name: round(float(value), 3) for name, value in row.items()}, flush=True)
    return row


def against(commit, names):
    """A row for each case that is named, or for all if none is."""
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", commit, "kcqf_jax"]
        archive = subprocess.run(command, cwd=HERE.parent, stdout=subprocess.PIPE, check=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        with start(folder) as old, start(HERE.parent) as new:
            cases, _ = (json.loads(process.stdout.readline()) for process in (old, new))
            return pd.DataFrame({case: compare((old, new), case) for case in cases if not names or case in names}).T


if __name__ == "__main__":
    table = against(sys.argv[1], sys.argv[2:])
    print(table.to_markdown(floatfmt=".3g"))
    print("Geometric means:", np.exp(np.log(table.iloc[:, :4]).mean()).round(3).to_dict())
