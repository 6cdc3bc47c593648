"""Every container, in every call and argument, gives the result of clean arrays or a message that names the cause.

The rows are shuffled, the columns swapped and the dates given as text.
"""

import itertools
import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import kcqf_jax as kx

from ..linear import KEY

RANDOM = np.random.default_rng(34)
STEPS, AHEAD = 6, 3
DAYS = pd.date_range("2024-03-10", periods=STEPS + AHEAD, name="day")
EKF, KCQF, UNIT = kx.EKF(), kx.KCQF(64, 2, same_gaps=True), kx.Normal(std=1.0)
COLUMNS = {"ys": ["wheel", "gps"], "inputs": ["push", "drag"], "truth": ["speed", "place"]}
CLEAN = {argument: {name: RANDOM.normal(size=len(DAYS)) for name in names} for argument, names in COLUMNS.items()}


def move(x, w, k, u):
    return {"place": x["place"] + x["speed"], "speed": 0.5 * x["speed"] + u["push"] - 0.3 * u["drag"] + w}


def read(x, k, u):
    return {"wheel": x["speed"], "gps": x["place"]}


def build(std):
    return kx.Model({"place": UNIT, "speed": UNIT}, move, kx.Normal(std=std), read, {"wheel": UNIT, "gps": UNIT})


MODEL = build(1.0)
CONTAINERS = {
    "pandas, by index": lambda days, columns: pd.DataFrame(columns, pd.Index(days, name="day")),
    "pandas, by column": lambda days, columns: pd.DataFrame({"day": days, **columns}),
    "dict of Series": lambda days, columns: {name: pd.Series(values, days) for name, values in columns.items()},
    "Polars": lambda days, columns: pl.DataFrame({**columns, "day": days}),
    "Polars, lazy": lambda days, columns: pl.LazyFrame({"day": days, **columns}),
    "Arrow": lambda days, columns: pa.table({"day": days, **columns}),
    "Arrow, a batch": lambda days, columns: pa.record_batch({"day": days, **columns}),
    "records": lambda days, columns: np.rec.fromarrays([days, *columns.values()], names=["day", *columns]),
    "Dataset": lambda days, columns: xr.Dataset({name: ("day", own) for name, own in columns.items()}, {"day": days}),
    "DataArray": lambda days, columns: xr.DataArray(list(columns.values()), {"name": list(columns), "day": days}),
}
DATES = [DAYS.to_numpy("datetime64[ms]"), *(np.array(DAYS.strftime(how), str) for how in ("%Y-%m-%d", "%d/%m/%Y"))]


def twice(run):
    if isinstance(run, xr.DataArray):
        return xr.concat([run, run], "run")
    is_plain = isinstance(run, dict) and isinstance(next(iter(run.values())), np.ndarray)
    return {name: np.stack([values, values]) for name, values in run.items()} if is_plain else [run, run]


def as_a_batch(ys, inputs, own):
    return {"ys": twice(ys), "inputs": twice(inputs) if own else inputs, "per_run_inputs": own}


def dots(estimate, truth):
    found = kx.plot.estimate(estimate, truth, component="speed").lines[1].get_ydata()
    plt.close("all")
    return found


def run(ys, inputs):
    return kx.run(EKF, MODEL, ys, inputs=inputs)


def started(**options):
    return kx.start(EKF, MODEL, **options)


# The arguments' names say which a call takes.
CALLS = {
    "run": lambda ys, inputs: run(ys, inputs).mean,
    "smooth": lambda ys, inputs: kx.smooth(EKF, MODEL, ys, inputs=inputs).mean,
    "forecast": lambda ys, inputs: kx.forecast(EKF, MODEL, ys, steps=AHEAD, inputs=inputs).mean,
    "log_likelihood": lambda ys, inputs: kx.log_likelihood(EKF, MODEL, ys, inputs=inputs),
    "sample_paths": lambda ys, inputs: kx.sample_paths(EKF, MODEL, ys, n_paths=2, key=KEY, inputs=inputs),
    "diagnose": lambda ys, inputs: kx.diagnose(EKF, MODEL, ys, inputs=inputs).by_channel,
    "advance": lambda ys, inputs: kx.advance(EKF, MODEL, started(), ys, inputs=inputs)[1].mean,
    "advance, a batch": lambda ys, inputs: (
        kx.advance(EKF, MODEL, started(runs=2), **as_a_batch(ys, inputs, True))[1].mean
    ),
    "run_batch": lambda ys, inputs: kx.run_batch(EKF, MODEL, **as_a_batch(ys, inputs, False)).mean,
    "run_batch, own inputs": lambda ys, inputs: kx.run_batch(EKF, MODEL, **as_a_batch(ys, inputs, True)).mean,
    "simulate": lambda inputs: kx.simulate(MODEL, STEPS, key=KEY, inputs=inputs).states,
    "prepare": lambda ys, inputs: kx.prepare(KCQF, MODEL, steps=STEPS, key=KEY, inputs=inputs)(ys).mean,
    "metrics": lambda ys, inputs, truth: kx.metrics.rms_error(run(ys, inputs), truth),
    "metrics, a batch": lambda ys, inputs, truth: kx.metrics.rms_error(
        kx.run_batch(EKF, MODEL, **as_a_batch(ys, inputs, False)), twice(truth)
    ),
    "plot": lambda ys, inputs, truth: dots(run(ys, inputs), truth),
    "fit": lambda ys, inputs, truth: kx.fit(EKF, build, 1.0, ys, inputs=inputs, states=truth, steps=2).losses,
    "uncertainty": lambda ys, inputs: kx.uncertainty(EKF, build, 1.0, ys, inputs=inputs).cov,
}


def outcome(call, arguments):
    """The result, and what was said of the data."""
    with warnings.catch_warnings(record=True, action="always", category=kx.FilterWarning) as caught:
        found = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(call(**arguments))])
    said = [str(item.message) for item in caught if item.category is kx.FilterWarning]
    return found, [text for text in said if not any(word in text for word in ("trusted", "converged", "maximum"))]


@pytest.mark.long_except("run", "metrics")
@pytest.mark.parametrize("name", CALLS)
def test_every_container_in_every_argument(name):
    call, random = CALLS[name], np.random.default_rng(list(CALLS).index(name))
    arguments = call.__code__.co_varnames[: call.__code__.co_argcount]
    rows = {
        argument: np.arange(STEPS + AHEAD * (name == "forecast" and argument == "inputs")) for argument in arguments
    }

    def given(argument, container, order):
        names = random.permutation(COLUMNS[argument]).tolist()
        days = DATES[random.integers(len(DATES))][order]
        return CONTAINERS[container](days, {column: CLEAN[argument][column][order] for column in names})

    plain = {argument: {c: values[rows[argument]] for c, values in CLEAN[argument].items()} for argument in arguments}
    clean, _ = outcome(call, plain)
    containers = ["pandas, by index", "Polars"] if name in ("plot", "fit") else CONTAINERS
    for container, tried, shuffled in itertools.product(containers, arguments, [False, True]):
        data = {other: given(other, random.choice(list(CONTAINERS)), rows[other]) for other in arguments}
        order = np.roll(random.permutation(rows[tried][1:]), 1).tolist() + [0] if shuffled else rows[tried]
        found, said = outcome(call, data | {tried: given(tried, container, order)})
        case = f"{container} as {tried}, {shuffled=}"
        if shuffled and tried == arguments[0]:  # nothing else says what their order should be
            assert any("out of order" in text for text in said), case
        else:
            assert not said, case
            np.testing.assert_allclose(found, clean, rtol=1e-6, err_msg=case)


def test_every_form_of_one_row():
    def stepped(y, u):
        return kx.step(EKF, MODEL, kx.start(EKF, MODEL, u=u), y, u)[1].mean["speed"]

    def forms(argument):
        frame = pd.DataFrame({"day": DAYS, **CLEAN[argument]})
        yield {name: values[0] for name, values in CLEAN[argument].items()}
        for own in (frame, frame.iloc[:, ::-1], frame.astype({"day": str})):
            yield from (
                own.iloc[0],
                own.to_records(index=False)[0],
                own.set_index("day").to_xarray().to_dataarray()[:, 0],
            )

    found = [stepped(y, u) for y, u in zip(forms("ys"), forms("inputs"), strict=True)]
    np.testing.assert_allclose(found, run(CLEAN["ys"], CLEAN["inputs"]).mean["speed"][0], rtol=1e-5)
