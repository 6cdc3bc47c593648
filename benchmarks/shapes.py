"""The filters that use a noise's shape on a state that drifts: python -m benchmarks.shapes

It rewrites the tables of docs/outliers.md.
"""

import timeit
import warnings

import jax
import numpy as np

import kcqf_jax as kx

from . import drifting
from .pages import fill, machine, ratio, table

KEY = jax.random.key(0)


def seconds(*calls):
    """Each call's best time after its first, over about two seconds. They take turns, so all meet the same load."""
    turns = []
    while len(turns) < 3 or np.sum(turns[1:]) < 2:
        turns.append([timeit.timeit(lambda call=call: jax.block_until_ready(call()), number=1) for call in calls])
    return np.min(turns[1:], 0)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def density_row(name, case):
    """The plain filter refuses a noise with no variance, so there it gets Student's t with 3 degrees."""
    model = case.model()
    plain = model if model.measurement_noise.has_variance else case.model(kx.StudentT(3.0, 0.0, 1.0))
    runs = kx.simulate(model, 500, runs=16, key=KEY).measurements
    ys, pairs = runs[0], [(kx.EKF(update="density"), model), (kx.EKF(), plain)]
    mean, std, total = case.exact(ys)
    distances = [f"{rms((kx.run(*pair, ys).mean - mean) / std):.3f}" for pair in pairs]
    one = seconds(*(lambda pair=pair: kx.run(*pair, ys) for pair in pairs))
    many = seconds(*(lambda pair=pair: kx.run_batch(*pair, runs) for pair in pairs))
    off = abs(kx.log_likelihood(*pairs[0], ys) - total)
    return [name, *distances, f"{off:.1f}", ratio(one[0] / one[1]), ratio(many[0] / many[1])]


def beside(rival, rival_error, methods, model, truth, error):
    rows = [[rival, f"{rival_error:.3g}", "", "", ""]]
    for name, method in methods.items():
        call = lambda method=method: kx.run_batch(method, model, truth.measurements, key=KEY)
        estimates = call()
        own, time = error(estimates.mean), min(timeit.repeat(lambda call=call: call().ok.block_until_ready(), number=1))
        rows.append([name, f"{own:.3g}", f"{own / rival_error:,.3f}", f"{estimates.ok.mean():.1%}", f"{time:.2f}"])
    return table(rows, ["Filter", "RMS error", "Error, against the first row's", "Steps `ok`", "Seconds"])


def guided():
    model = drifting.sharply_read()
    truth = kx.simulate(model, 50, runs=20, key=KEY)
    methods = {
        '`ParticleFilter(500, proposal="linearised")`': kx.ParticleFilter(500, proposal="linearised"),
        "`ParticleFilter(2000)`": kx.ParticleFilter(2000),
    }
    error = lambda mean: rms(mean - truth.states)
    return beside(
        "Kalman filter", error(kx.run_batch(kx.EKF(), model, truth.measurements).mean), methods, model, truth, error
    )


def marginalised():
    model = drifting.manoeuvring()
    truth = kx.simulate(model, 100, runs=100, key=KEY)
    methods = {
        '`ParticleFilter(128, gaussian=["target"])`': kx.ParticleFilter(128, gaussian=["target"]),
        "`ParticleFilter(4096)`": kx.ParticleFilter(4096),
    }
    error = lambda mean: rms((mean["target"] - truth.states["target"])[..., :2])
    imm = np.array([drifting.interacting_models(ys) for ys in truth.measurements])
    return beside("FilterPy's IMM", error({"target": imm}), methods, model, truth, error)


if __name__ == "__main__":
    warnings.simplefilter("ignore", kx.FilterWarning)
    header = ["Reading", "Distance", "The plain EKF's", "Log-likelihood off by", "Time, one run", "Time, 16 runs"]
    rows = [density_row(*item) for item in drifting.SCALAR.items()]
    fill("outliers.md", "density", f"{table(rows, header)}\n\n{machine()}")
    fill("outliers.md", "guided", guided())
    fill("outliers.md", "marginalised", marginalised())
