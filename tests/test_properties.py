"""What must always hold, on seeded random systems. New parameters compile nothing, so many are cheap."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import kcqf_jax as kx

from .linear import KEY, METHODS, assert_same

CASES = METHODS | {"per component": kx.KCQF(512, 2, per_component=True)}
SEEDS = range(8)


def move(matrix, unit, x, w, k, u):
    return unit * (matrix @ jnp.tanh(x / unit) + w)


def read(matrix, unit, x, k, u):
    return matrix @ (x / unit)


def random_case(seed, state_unit=(1.0, 1.0), reading_unit=(1.0, 1.0, 1.0), order=(0, 1, 2), sharpness=1.0):
    random, order = np.random.default_rng(seed), list(order)
    unit, scale = jnp.asarray(state_unit), np.asarray(reading_unit)
    model = kx.Model(
        kx.Normal(0.0, std=unit),
        Partial(move, jnp.asarray(random.normal(size=(2, 2))), unit),
        kx.Normal(0.0, std=random.uniform(0.3, 1, 2)),
        Partial(read, jnp.asarray((scale[:, None] * random.normal(size=(3, 2)))[order]), unit),
        kx.Normal(0.0, std=(scale * random.uniform(1, 2, 3) / sharpness)[order]),
    )
    ys = np.where(random.random((8, 3)) < 0.3, np.nan, random.normal(size=(8, 3)))
    return model, (scale * ys)[:, order]


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("name", CASES)
def test_finite_and_positive_semi_definite(name):
    for seed in range(40):
        random = np.random.default_rng(seed)
        model, ys = random_case(seed, sharpness=10 ** random.uniform(-3, 5))
        estimate = kx.run(
            CASES[name], model, ys * 10 ** random.choice([0, 0, 3, 12, 25], ys.shape).astype(float), key=KEY
        )
        cov = np.asarray(estimate.cov, float)
        finite = np.isfinite(estimate.mean).all(1) & np.isfinite(cov).all((1, 2))
        assert finite.all()  # wild readings are flagged, and must still leave numbers behind
        assert (np.linalg.eigvalsh(cov[finite])[:, 0] >= -1e-5 * np.trace(cov[finite], axis1=1, axis2=2) - 1e-30).all()


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("name", CASES)
def test_units_and_the_order_of_channels_do_not_matter(name):
    # Resampling and clustering turn a rounding error into a different draw, so they get the first step only.
    steps = 1 if name in ("particle", "PGM") else 8
    for seed in SEEDS:
        plain = kx.run(CASES[name], *random_case(seed), key=KEY)
        other = kx.run(CASES[name], *random_case(seed, (1e4, 1e-3), (1e-5, 1.0, 1e6), (2, 0, 1)), key=KEY)
        np.testing.assert_allclose((other.mean / np.array([[1e4, 1e-3]]))[:steps], plain.mean[:steps], atol=1e-3)
        np.testing.assert_allclose((other.std / np.array([[1e4, 1e-3]]))[:steps], plain.std[:steps], atol=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("per_component", [False, True])
def test_a_batch_in_any_blocks_equals_single_runs(per_component):
    for seed in SEEDS:
        model, _ = random_case(seed)
        ys = np.stack([random_case(10 * seed + run)[1] for run in range(3)])
        ys = np.nan_to_num(ys) if seed % 2 else ys
        blocked = kx.run_batch(kx.KCQF(512, 2, per_component=per_component, block_size=333), model, ys, key=KEY)
        for run in range(3):
            assert_same(blocked[run], kx.run(kx.KCQF(512, 2, per_component=per_component), model, ys[run], key=KEY))
