"""The table of which method takes which model, in docs/which-filter.md, is true."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kcqf_jax as kx
from kcqf_jax import noise

from .linear import KEY

UNIT, HEAVY = kx.Normal(std=1.0), kx.Laplace(0.0, 1.0)
STAYS = [[0.9, 0.1], [0.1, 0.9]]
COLUMNS = {
    "`CellKCQF`": lambda n_keys: [kx.CellKCQF(64, 4)],
    "`KCQF`": lambda n_keys: [kx.KCQF(64, 1)],
    "`ParticleFilter`": lambda n_keys: [kx.ParticleFilter(64, n_keys=n_keys)],
    "`EKF`, `UKF`, `CKF`": lambda n_keys: [kx.EKF(n_keys), kx.UKF(n_keys=n_keys), kx.CKF(n_keys)],
    'With `update="density"`': lambda n_keys: [kx.EKF(n_keys, update="density"), kx.CKF(n_keys, update="density")],
    "`EnKF`": lambda n_keys: [kx.EnKF(8, n_keys=n_keys)],
    "`PGM`": lambda n_keys: [kx.PGM(64, 1, n_keys=n_keys)],
}


def kernel(i, j):
    return jnp.exp(-jnp.abs(i - j))


def model(process=UNIT, errors=UNIT, initial=UNIT, move=lambda x, w, k, u: x + w, read=lambda x, k, u: x):
    return kx.Model(initial, move, process, read, errors)


def run(method, model):
    return kx.run(method, model, jnp.ones(3), key=KEY)


ROWS = {
    "A count": lambda: model(initial=0, move=lambda x, w, k, u: x + (w > 0)),
    "An unknown start": lambda: model(initial=kx.Diffuse()),
    "A [rotation]": lambda: model(initial=kx.RandomRotation([1, 0, 0, 0], std=1), read=lambda x, k, u: x[1]),
    "A simulator": lambda: model(noise.Key(), move=lambda x, key, k, u: x + jax.random.normal(key)),
    "Readings with a distribution": lambda: model(errors=noise.Reading(lambda x, k, u: kx.Poisson(jnp.exp(x)))),
    "A sensor that is any": lambda: model(errors=noise.LogDensity(lambda x, y, k, u: -abs(x - y))),
    "Readings with no noise": lambda: model(errors=kx.Normal(std=0.0)),
    "Measurement noise with no variance": lambda: model(errors=kx.StudentT(1.0, 0.0, 1.0)),
    "Gaussian `AR`": lambda: model(noise.AR([0.5], UNIT), noise.Sum(noise.PowerLaw(1.0, span=3), noise.Bias())),
    "`AR` process": lambda: model(noise.AR([0.5], HEAVY)),
    "`AR` measurement": lambda: model(errors=noise.AR([0.5], HEAVY)),
    "`KarhunenLoeve`": lambda: model(noise.KarhunenLoeve(kernel, steps=3, order=2, coefficient=HEAVY)),
    "`GaussianProcess`": lambda: model(
        noise.Sampled(lambda key, steps: jax.random.normal(key, (steps,))),
        noise.Sum(noise.GaussianProcess(kernel, steps=3), noise.FractionalGaussian(0.7)),
    ),
    "White measurement": lambda: model(errors=kx.Independent(HEAVY, 1)),
    "`Switching` measurement": lambda: model(errors=noise.Switching(STAYS, [UNIT, HEAVY])),
    "`Switching` process": lambda: model(noise.Switching(STAYS, [UNIT, HEAVY])),
    "Measurement noise that is `AR` plus": lambda: model(errors=noise.Sum(noise.AR([0.5], UNIT), HEAVY)),
    "The same with `Bias`": lambda: model(errors=noise.Sum(noise.Bias(), HEAVY)),
}
# Where one row of the table stands for several of the cases.
HEADINGS = dict.fromkeys(["`AR` process", "`Switching` process"], "Process noise that is") | dict.fromkeys(
    [
        "Readings with a distribution",
        "White measurement",
        "Measurement noise that is `AR` plus",
        "The same with `Bias`",
    ],
    "Measurement noise with a white term",
)

PAGE = (Path(__file__).parents[1] / "docs" / "which-filter.md").read_text(encoding="utf-8")
HEADER, _, *TABLE = (
    line.strip("| ").split(" | ") for line in PAGE[PAGE.index("| The model has") :].split("\n\n")[0].splitlines()
)


def row_of(name):
    (row,) = (row for row in TABLE if row[0].startswith(HEADINGS.get(name, name)))
    return row


def test_every_row_of_the_table_has_a_case():
    assert {row_of(name)[0] for name in ROWS} == {row[0] for row in TABLE}


@pytest.mark.long
@pytest.mark.parametrize("name", ROWS)
def test_the_table_says_what_each_method_takes(name):
    """Whatever a method refuses, it refuses while it is traced."""
    row, system = row_of(name), ROWS[name]()

    def trace(method):
        jax.eval_shape(lambda: run(method, system))

    for column, entry in zip(HEADER[1:], row[1:], strict=True):
        if entry != "no":
            trace(COLUMNS[column](2 if entry == "`n_keys`" else None)[0])
        if entry in ("no", "`n_keys`"):
            for method in COLUMNS[column](2 if entry == "no" else None):
                with pytest.raises((TypeError, ValueError), match="n_keys" if entry != "no" else type(method).__name__):
                    trace(method)


# Two narrow modes, which are as far from a Gaussian as a law with a density gets.
MODES, WIDTH, FAINT = np.array([-1.0, 1.0]), 0.05, 0.02
TWO_MODES = kx.Mixture([1, 1], [kx.Normal(mode, std=WIDTH) for mode in MODES])
GRID = np.linspace(-6, 6, 6001)


def modes_density(values, blur=0.0):
    return stats.norm.pdf(np.subtract.outer(values, MODES), scale=np.hypot(WIDTH, blur)).mean(-1)


def ar_density(values):
    """Of AR([FAINT], TWO_MODES). Terms from two rows back are a 2,500th, and are left out."""
    return sum(modes_density(values - FAINT * mode, FAINT * WIDTH) for mode in MODES) / 2


def driven_by(process, density):
    """The model, its one reading, and on the grid the state's prior, and the density of the reading's error."""
    return model(process, move=lambda x, w, k, u: w), 0.5, density(GRID), stats.norm.pdf


def read_with(errors, density):
    prior = kx.Normal(std=0.3)
    return model(prior, errors, move=lambda x, w, k, u: w), 0.7, stats.norm.pdf(GRID, scale=0.3), density


def about(predicted, k, u):
    return kx.Mixture([1, 1], [kx.Normal(predicted + mode, std=WIDTH) for mode in MODES])


SHAPED = {
    "Readings with a distribution": lambda: read_with(noise.Reading(about), modes_density),
    "`AR` process": lambda: driven_by(noise.AR([FAINT], TWO_MODES), ar_density),
    "`AR` measurement": lambda: read_with(noise.AR([FAINT], TWO_MODES), ar_density),
    "`KarhunenLoeve`": lambda: driven_by(
        noise.KarhunenLoeve(kernel, steps=1, order=1, coefficient=TWO_MODES), modes_density
    ),
    "White measurement": lambda: read_with(kx.Independent(TWO_MODES, 1), modes_density),
    "`Switching` measurement": lambda: read_with(noise.Switching(STAYS, TWO_MODES.components), modes_density),
    "`Switching` process": lambda: driven_by(noise.Switching(STAYS, TWO_MODES.components), modes_density),
    "Measurement noise that is `AR` plus": lambda: read_with(
        noise.Sum(noise.AR([0.6], kx.Normal(std=0.8 * FAINT)), TWO_MODES), lambda values: modes_density(values, FAINT)
    ),
    "The same with `Bias`": lambda: read_with(
        noise.Sum(noise.Bias(FAINT), TWO_MODES), lambda values: modes_density(values, FAINT)
    ),
}
LARGE = {
    "`CellKCQF`": lambda n_keys: kx.CellKCQF(32768, 2048),
    "`KCQF`": lambda n_keys: kx.KCQF(32768, 1),
    "`ParticleFilter`": lambda n_keys: kx.ParticleFilter(32768, n_keys=n_keys),
    "`EKF`, `UKF`, `CKF`": lambda n_keys: kx.UKF(),
    'With `update="density"`': lambda n_keys: kx.UKF(update="density"),
    "`EnKF`": lambda n_keys: kx.EnKF(32768),
    "`PGM`": lambda n_keys: kx.PGM(32768, 2, n_keys=n_keys),
}


def moments_on_grid(density):
    mean = np.average(GRID, weights=density)
    return np.array([mean, np.sqrt(np.average((GRID - mean) ** 2, weights=density))])


def gaussian_like(density, at):
    return stats.norm.pdf(at, *moments_on_grid(density))


@pytest.mark.long
@pytest.mark.parametrize("name", SHAPED)
def test_the_table_says_how_much_of_a_laws_shape_each_method_sees(name):
    """A "yes" is the exact posterior, "moments" that of the Gaussian like the law, and "blurred" lies between."""
    row, (system, y, prior, errors) = row_of(name), SHAPED[name]()
    exact = moments_on_grid(prior * errors(y - GRID))
    gaussian = moments_on_grid(gaussian_like(prior, GRID) * gaussian_like(errors(GRID), y - GRID))
    for column, entry in zip(HEADER[1:], row[1:], strict=True):
        estimate = kx.run(LARGE[column](1 if entry == "`n_keys`" else None), system, [y], key=KEY)[0]
        ours, tolerance = np.array([estimate.mean, estimate.std]), 0.02 + (5 / estimate.ess**0.5 if estimate.ess else 0)
        near = {
            kind: (abs(ours - answer) < tolerance * answer[1]).all()
            for kind, answer in (("yes", exact), ("moments", gaussian))
        }
        near["blurred"] = not any(near.values()) and exact[1] < ours[1] < gaussian[1]
        assert [kind for kind in near if near[kind]] == ["moments" if entry in ("`n_keys`", "drawn") else entry], column
