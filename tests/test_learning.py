import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import kcqf_jax as kx

from .linear import KEY

FLOW = kx.systems.nile_flow()[1]


def nile(p):
    return kx.systems.local_level(q=jnp.exp(p["q"]), r=jnp.exp(p["r"]), initial=kx.Normal(FLOW[0], var=jnp.exp(p["r"])))


def test_fit_finds_the_published_nile_variances_with_a_line_search():
    result = kx.fit(kx.EKF(), nile, {"q": 6.0, "r": 8.0, "name": "Nile"}, FLOW[1:], optimizer=optax.lbfgs(), steps=25)
    np.testing.assert_allclose(np.exp([result.params["q"], result.params["r"]]), [1469.1, 15099], rtol=0.02)
    assert result.losses.shape == (25,) and result.losses[-1] * 99 == pytest.approx(632.5456, abs=0.01)


def test_fit_compiles_once_takes_minibatches_and_draws_new_keys(compilations, capsys):
    ys, still = np.tile(FLOW[1:20], (5, 1)), optax.sgd(0.0)
    fit = lambda q, **options: kx.fit(
        kx.ParticleFilter(50),
        nile,
        {"q": q, "r": 9.0},
        ys,
        key=KEY,
        batched=True,
        batch_size=2,
        steps=6,
        optimizer=still,
        **options,
    )
    plain = fit(7.0)
    assert len(set(plain.losses.tolist())) == 6
    np.testing.assert_array_equal(fit(7.0, progress=True).losses, plain.losses)
    assert "6/6" in capsys.readouterr().err
    compilations.clear()
    fit(8.0)
    assert not compilations


def test_fit_skips_bad_steps_and_keeps_the_last_good_parameters():
    build = lambda r: kx.systems.local_level(r=r)
    with pytest.warns(kx.FilterWarning, match="skipped"):
        result = kx.fit(kx.EKF(), build, 1e5, FLOW, optimizer=optax.sgd(1e11), steps=5)
    assert result.params == 1e5 and result.skipped == 2 and np.isinf(result.losses[1])


def test_fit_goes_on_from_a_bad_step_with_a_smaller_one():
    build = lambda r: kx.systems.local_level(q=1e-3, r=r, initial=kx.Normal(std=0.1))
    ys = kx.simulate(build(0.02), 200, key=KEY).measurements
    result = kx.fit(kx.EKF(), build, 1.0, ys, optimizer=optax.adam(optax.cosine_decay_schedule(0.3, 200)))
    first_bad = np.isinf(result.losses).argmax()
    assert 0 < result.skipped < 10 and np.isfinite(result.losses[20:]).all()
    assert result.losses[first_bad:].min() < result.losses[:first_bad].min() - 0.1


def test_fit_takes_wrapped_optimisers_and_networks_with_dropout():
    def build(network):
        unit = kx.Normal(jnp.zeros(1), std=1.0)
        return kx.Model(unit, lambda x, w, k, u: network(x) + w, unit, lambda x, k, u: x, unit)

    network = eqx.nn.Sequential([eqx.nn.Linear(1, 1, key=KEY), eqx.nn.Dropout(0.0)])
    optimizer = optax.MultiSteps(optax.chain(optax.adam(0.1), optax.contrib.reduce_on_plateau()), 2)
    result = kx.fit(kx.EKF(), build, network, np.full(20, 3.0), optimizer=optimizer, steps=40)
    assert result.losses[-1] < result.losses[0] - 0.5 and result.params.layers[1].p == 0
