"""How long a user waits: for a first answer, and for each online step. python -m benchmarks.first_answer

It rewrites the tables of docs/speed.md that are about compiling. With `--peers` it leaves out the table of compile
times. The table of peers keeps a row for each version of JAX that it was run with.
"""

import json
import sys
import timeit

import jax
import numpy as np
from filterpy.kalman import KalmanFilter

import kcqf_jax as kx

from .against import ask, start
from .contenders.equations import swing_model
from .headline import renew_headline
from .launch import HERE, install_peers, launch
from .pages import fill, machine, ratio, rows_of, table
from .speed import write_readings

TURNS = 3
# A first answer can be timed only once in a process, so it needs more turns to meet a quiet moment.
FIRST_ANSWER_TURNS = 8
PEERS = "smcx", "smcjax"


def compiling():
    """The least seconds to trace and compile each call, in a process that has no cache."""
    with start(HERE.parent) as process:
        cases = [case.split(": ") for case in json.loads(process.stdout.readline()) if ": " in case]
        methods, calls = (list(dict.fromkeys(names)) for names in zip(*cases, strict=True))

        def seconds(case):
            return f"{min(ask(process, case)['compile'] for _ in range(TURNS)):.1f}"

        rows = [[f"`{method}`", *(seconds(f"{method}: {call}") for call in calls)] for method in methods]
    return f"{table(rows, ['Filter', *calls])}\n\n{machine()}"


def against_particles():
    """Each one's seconds to a first answer for 1,000 runs, and for a later one. The peers get their best of each."""
    write_readings()
    install_peers("cpu", only=PEERS)
    ours, theirs = [], []
    for _ in range(FIRST_ANSWER_TURNS):
        ours.append(launch("with_kcqf_jax", example="a", filter="CellKCQF", n=512, cells=8, first_answer=True))
        theirs += [
            launch(f"with_{peer}", example="a", n=500, blocks=[size], first_answer=True)
            for peer in PEERS
            for size in (None, 50)
        ]
    return [[min(run[time] for run in runs) for time in ("first", "batch")] for runs in (ours, theirs)]


def against_filterpy(steps=500):
    """The seconds of one `kx.step` on the pendulums, and of a predict and update of the same sizes."""
    method, model = kx.EKF(), swing_model()
    ys = np.asarray(kx.simulate(model, steps, key=jax.random.key(0)).measurements, float)

    def ours():
        state = kx.start(method, model)
        for y in ys:
            state, _ = kx.step(method, model, state, y)

    def theirs():
        peer = KalmanFilter(4, 2)
        peer.H = np.eye(2, 4)
        for y in ys:
            peer.predict()
            peer.update(y)

    return np.min([[timeit.timeit(loop, number=1) for loop in (ours, theirs)] for _ in range(20)], 0) / steps


def against_peers():
    ((first, later), (peers_first, peers_later)), (step, peers_step) = against_particles(), against_filterpy()
    own = [
        jax.__version__,
        f"{first:.1f} s against {peers_first:.1f} s",
        f"{ratio(peers_later / later)} as fast",
        f"{step * 1e3:.2f} ms, {step / peers_step:.1f}x FilterPy's",
    ]
    rows = sorted([own, *(row for row in rows_of("speed.md", "waiting") if row[0] != own[0])])
    return table(rows, ["JAX", "First answer, against the fastest peer", "Later answers", "One `kx.step`"])


if __name__ == "__main__":
    fill("speed.md", "waiting", against_peers())
    renew_headline()
    if "--peers" not in sys.argv:
        fill("speed.md", "compiling", compiling())
