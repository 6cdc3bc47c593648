"""Compare this checkout with an earlier commit: python -m benchmarks.against COMMIT [CASE ...]

The two take turns, so that a slow spell of the machine falls on both. Every figure is this checkout's over the
commit's, but for the largest difference between their results, which is a share of each result's largest value.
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


def start(checkout):
    command, environment = [sys.executable, HERE / "contenders" / "every_path.py"], {"PYTHONPATH": str(checkout)}
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=os.environ | environment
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
    return {
        "time": running[1] / running[0],
        "compile time": compiling[1] / compiling[0],
        "scratch memory": new["scratch"] / old["scratch"],
        "difference": difference(old["values"], new["values"]),
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", sys.argv[1], "kcqf_jax"], cwd=HERE.parent, stdout=subprocess.PIPE, check=True
        )
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        with start(folder) as old, start(HERE.parent) as new:
            cases, _ = (json.loads(process.stdout.readline()) for process in (old, new))
            table = pd.DataFrame({case: compare((old, new), case) for case in sys.argv[2:] or cases}).T
    print(table.to_markdown(floatfmt=".3g"))
    print("Geometric means:", np.exp(np.log(table.iloc[:, :3]).mean()).round(3).to_dict())
