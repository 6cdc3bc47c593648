"""What every contender shares. It runs in the peers' own environments, so it needs only NumPy.

A contender is a script that takes a JSON job and prints one JSON result. Each job has a process of its
own, so that its peak memory is its own.
"""

import json
import resource
import sys
import time
from pathlib import Path

import numpy as np


def peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():  # unlike ru_maxrss, this does not count the parent's memory
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def timed(function, budget=1.0):
    """The result, the best time of the calls after the first, and how much longer the first took."""
    times = []
    while (len(times) < 4 and sum(times[1:]) < 5 * budget) or sum(times[1:]) < budget:
        began = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - began)
    return result, min(times[1:]), max(times[0] - min(times[1:]), 0)


def error_of(means, states):
    """Eqs. 33-34."""
    return float(np.sqrt(((np.asarray(means) - states) ** 2).reshape(*states.shape[:2], -1).sum(-1).mean(0)).mean())


def measure_jax(one, batches, job, data):
    """Time `one(key, ys)` on a run, and the fastest of `batches` on all. Both return (mean, ...)."""
    import jax

    ys, key, ready = jax.numpy.asarray(data["ys"]), jax.random.key(0), jax.block_until_ready
    if job.get("first_answer"):  # nothing has been traced yet
        (batch,) = map(jax.jit, batches.values())
        _, later, longer = timed(lambda: ready(batch(key, ys)))
        return {"first": later + longer, "batch": later}
    one, first = jax.jit(one), ys[0]
    _, one_seconds, compile_seconds = timed(lambda: ready(one(key, first)))
    batches = {block: jax.jit(batch) for block, batch in batches.items()}
    trials = {block: timed(lambda batch=batch: ready(batch(key, ys))) for block, batch in batches.items()}
    block = min(trials, key=lambda block: trials[block][1])
    fastest, (result, batch_seconds, _) = batches[block], trials[block]
    means = [result[0]] + [fastest(jax.random.key(seed), ys)[0] for seed in range(1, job.get("seeds", 1))]
    return {
        "error": float(np.mean([error_of(mean, data["states"]) for mean in means])),
        "one": one_seconds,
        "batch": batch_seconds,
        "compile": compile_seconds,
        "block": block,
        "jax": jax.__version__,
        "device": jax.devices()[0].device_kind,
    }


def ways_to_batch(one, sizes):
    """A peer gets the fastest of these: `vmap` over blocks of each size, where None is a plain loop."""
    import jax

    def batch(size):
        keyed = lambda key, ys: (jax.random.split(key, len(ys)), ys)
        return lambda key, ys: jax.lax.map(lambda run: one(*run), keyed(key, ys), batch_size=size)

    return {size: batch(size) for size in sizes}


def serve(measure):
    job = json.loads(sys.argv[1])
    result = measure(
        job, {name: np.concatenate([runs] * job.get("copies", 1)) for name, runs in np.load(job["data"]).items()}
    )
    print(json.dumps({**result, "megabytes": peak_megabytes()}))
