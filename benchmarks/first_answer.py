"""How long a user waits: for a first answer, and for each online step. python -m benchmarks.first_answer

It rewrites the tables of docs/speed.md that are about compiling. With `--peers` it leaves out the comparison with the
last release, and with `--report` it only renews the README's headline. The table of peers keeps a row for each
version of JAX that it was run with.
"""

import sys
import timeit

import jax
import numpy as np
from filterpy.kalman import KalmanFilter

import kcqf_jax as kx

from .against import against
from .contenders.equations import swing_model
from .launch import install_peers, launch
from .pages import fill, machine, rows_of
from .speed import write_readings
from .speed_report import table

RELEASE, TURNS = "6d1d6b7", 3


def against_release():
    cases = against(RELEASE, lambda case: ": " in case)
    methods, calls = (list(dict.fromkeys(case.split(": ")[part] for case in cases.index)) for part in (0, 1))

    def entry(case):
        return f"{case['seconds to compile']:.1f} s, {case['compile time']:.2f}; warm {case['time']:.2f}"

    rows = [[f"`{method}`", *(entry(cases.loc[f"{method}: {call}"]) for call in calls)] for method in methods]
    return f"{table(rows, ['Filter', *calls])}\n\n{machine()}"


def against_smcjax():
    """Each one's seconds to a first answer for 1,000 runs, and for a later one. smcjax gets its best way to batch."""
    write_readings()
    install_peers("cpu", only=["smcjax"])
    ours, theirs = [], []
    for _ in range(TURNS):
        ours.append(launch("with_kcqf_jax", example="a", filter="CellKCQF", n=512, cells=8, first_answer=True))
        theirs += [launch("with_smcjax", example="a", n=500, blocks=[size], first_answer=True) for size in (None, 50)]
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
    ((first, later), (peers_first, peers_later)), (step, peers_step) = against_smcjax(), against_filterpy()
    own = [
        jax.__version__,
        f"{first:.1f} s against {peers_first:.1f} s",
        f"{peers_later / later:.0f}x as fast",
        f"{step * 1e6:.0f} µs, {step / peers_step:.1f}x FilterPy's",
    ]
    rows = sorted([own, *(row for row in rows_of("speed.md", "waiting") if row[0] != own[0])])
    return table(rows, ["JAX", "First answer, against smcjax", "Later answers", "One `kx.step`"])


def headline():
    """The README repeats the table, to the one digit that holds from one measurement to the next."""
    rows = rows_of("speed.md", "waiting")
    lead = str(min(int(row[2].partition("x")[0]) for row in rows))
    ours, theirs = (np.mean([float(row[1].split()[word]) for row in rows]) for word in (0, 3))
    return (
        f"- On 1,000 runs of a scalar state, `CellKCQF` with 8 cells is about {lead[0].ljust(len(lead), '0')} times as "
        "fast as smcjax's particle filter, at equal error.\n  That is once compiled, on two CPU cores, with JAX "
        f"{' or '.join(row[0].rpartition('.')[0] for row in rows)}. The first answer takes {ours:.0f} s, against "
        f"smcjax's {theirs:.0f} s. See [speed](docs/speed.md)."
    )


if __name__ == "__main__":
    if "--report" not in sys.argv:
        fill("speed.md", "waiting", against_peers())
    fill("../README.md", "headline", headline())
    if not sys.argv[1:]:
        fill("speed.md", "compiling", against_release())
