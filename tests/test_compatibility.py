"""The table of which method takes which model, in docs/which-filter.md, is true."""

from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import kcqf_jax as kx
from kcqf_jax import noise

from .linear import KEY

UNIT, HEAVY = kx.Normal(std=1.0), kx.Laplace(0.0, 1.0)
COLUMNS = {
    "`CellKCQF`": lambda n_keys: [kx.CellKCQF(64, 4)],
    "`KCQF`": lambda n_keys: [kx.KCQF(64, 1)],
    "`ParticleFilter`": lambda n_keys: [kx.ParticleFilter(64, n_keys=n_keys)],
    "`EKF`, `UKF`, `CKF`": lambda n_keys: [kx.EKF(n_keys), kx.UKF(n_keys=n_keys), kx.CKF(n_keys)],
    "`PGM`": lambda n_keys: [kx.PGM(64, 1, n_keys=n_keys)],
}


def kernel(i, j):
    return jnp.exp(-jnp.abs(i - j))


def model(process=UNIT, errors=UNIT, initial=UNIT, move=lambda x, w, k, u: x + w, read=lambda x, k, u: x):
    return kx.Model(initial, move, process, read, errors)


def run(method, model):
    return kx.run(method, model, jnp.ones(3), key=KEY)


def look_back(method, model):
    return kx.smooth(method, model, jnp.ones(3), key=KEY), kx.sample_paths(method, model, [1.0], n_paths=2, key=KEY)


ROWS = {
    "Named": lambda: model(errors={"a": UNIT}, initial={"a": UNIT}, move=lambda x, w, k, u: {"a": x["a"] + w}),
    "A count": lambda: model(initial=0, move=lambda x, w, k, u: x + (w > 0)),
    "A simulator": lambda: model(noise.Key(), move=lambda x, key, k, u: x + jax.random.normal(key)),
    "Readings with a law": lambda: model(errors=noise.Reading(lambda x, k, u: kx.Poisson(jnp.exp(x)))),
    "Readings with no noise": lambda: model(errors=kx.Normal(std=0.0)),
    "Noise with no variance": lambda: model(errors=kx.StudentT(1.0, 0.0, 1.0)),
    "Gaussian `AR`": lambda: model(noise.AR([0.5], UNIT), noise.Sum(noise.PowerLaw(1.0, span=3), noise.Bias())),
    "`AR` process": lambda: model(noise.AR([0.5], HEAVY)),
    "`AR` measurement": lambda: model(errors=noise.AR([0.5], HEAVY)),
    "`KarhunenLoeve`": lambda: model(noise.KarhunenLoeve(kernel, steps=3, order=2, coefficient=HEAVY)),
    "`GaussianProcess`": lambda: model(
        noise.Sampled(lambda key, steps: jax.random.normal(key, (steps,))),
        noise.Sum(noise.GaussianProcess(kernel, steps=3), noise.FractionalGaussian(0.7)),
    ),
    "Measurement noise that is a `Sum`": lambda: model(errors=noise.Sum(noise.Bias(), HEAVY)),
    "**The call is** `smooth`": model,
    "**The call is** `prepare`": model,
}
CALLS = {
    "**The call is** `smooth`": look_back,
    "**The call is** `prepare`": lambda method, model: kx.prepare(method, model, steps=3, key=KEY),
}

PAGE = (Path(__file__).parents[1] / "docs" / "which-filter.md").read_text(encoding="utf-8")
HEADER, _, *TABLE = (
    line.strip("| ").split(" | ") for line in PAGE[PAGE.index("| The model has") :].split("\n\n")[0].splitlines()
)


@pytest.mark.parametrize("row", TABLE, ids=lambda row: row[0])
def test_the_table_says_what_each_method_takes(row):
    """Whatever a method refuses, it refuses while it is traced."""
    (name,) = (start for start in ROWS if row[0].startswith(start))
    system, call = ROWS[name](), CALLS.get(name, run)

    def trace(method):
        jax.eval_shape(lambda: call(method, system))

    for column, entry in zip(HEADER[1:], row[1:], strict=True):
        if entry != "no":
            trace(COLUMNS[column](2 if entry == "`n_keys`" else None)[0])
        if entry in ("no", "`n_keys`"):
            for method in COLUMNS[column](2 if entry == "no" else None):
                with pytest.raises((TypeError, ValueError), match="n_keys" if entry != "no" else type(method).__name__):
                    trace(method)
