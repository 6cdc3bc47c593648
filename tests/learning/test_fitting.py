import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import kcqf_jax as kx
from kcqf_jax.learning.steppers import OwnRates, Slope

from ..linear import KEY

FLOW = kx.systems.nile_flow()[1]


def nile(p):
    return kx.systems.local_level(q=jnp.exp(p["q"]), r=jnp.exp(p["r"]), initial=kx.Normal(FLOW[0], var=jnp.exp(p["r"])))


def test_fit_finds_the_published_nile_variances_with_a_line_search():
    result = kx.fit(kx.EKF(), nile, {"q": 6.0, "r": 8.0, "name": "Nile"}, FLOW[1:], optimizer=optax.lbfgs(), steps=25)
    np.testing.assert_allclose(np.exp([result.params["q"], result.params["r"]]), [1469.1, 15099], rtol=0.02)
    assert result.losses.shape == (25,) and result.losses[-1] * 99 == pytest.approx(632.5456, abs=0.01)


@pytest.mark.long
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


@pytest.mark.optimised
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


def raw(variances):
    return nile(dict(zip("qr", jnp.log(variances), strict=True)))


def exact(variances):
    return kx.log_likelihood(kx.EKF(), raw(jnp.asarray(variances)), FLOW[1:])


@pytest.mark.long
@pytest.mark.filterwarnings("error::kcqf_jax.FilterWarning")
def test_by_default_fit_finds_the_maximum_from_starts_of_any_size():
    for start in ([0.01, 1e8], [1e8, 0.01], [1.0, 1.0]):
        assert exact(kx.fit(kx.EKF(), raw, jnp.array(start), FLOW[1:]).params) > -632.5456 - 0.01


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.filterwarnings("error::kcqf_jax.FilterWarning")
def test_by_default_a_noisy_gradient_is_averaged_and_a_fit_that_is_cut_short_says_so():
    method = kx.ParticleFilter(300, min_ess=0)
    fit = lambda start, key=KEY, **options: kx.fit(method, raw, jnp.array(start), FLOW[1:], key=key, **options)
    # About one such fit in 25 is slow to leave the ridge, and rounding decides which. That one must say so.
    found = []
    for seed in range(8):
        try:
            found.append(exact(fit([1e5, 1e3], jax.random.key(seed)).params))
        except kx.FilterWarning as warning:
            assert "not converged" in str(warning)
    assert len(found) >= 6 and min(found) > -632.5456 - 0.5  # within one standard error
    with pytest.warns(kx.FilterWarning, match=r"not converged: the gradient still pulls params"):
        fit([1e15, 1e15], steps=40)


def test_the_default_rates_do_not_die_away_under_a_noisy_gradient():
    stepper, start = OwnRates(noisy=True), jnp.ones(2000)  # each parameter is a trial of its own
    loss = lambda point: jnp.abs(point - 10).sum()

    def step(carry, key):
        point, state = carry
        gradient = jax.grad(loss)(point) + 2 * jax.random.normal(key, point.shape)
        move, state = stepper.step(state, Slope(point, loss(point), gradient), loss)
        return (point + move, state), None

    (end, _), _ = jax.lax.scan(step, (start, stepper.begin(start)), jax.random.split(KEY, 200))
    assert np.mean(end < 5) < 0.01  # stalled less than half way to 10


@pytest.mark.long
def test_a_noisy_fit_that_ends_far_below_where_it_has_been_says_so():
    away = optax.stateless(lambda gradient, params: jax.tree.map(lambda _: jnp.array(0.05), gradient))
    with pytest.warns(kx.FilterWarning, match=r"not converged: the log-likelihood was \d+ higher on the way"):
        kx.fit(kx.ParticleFilter(300), nile, {"q": 7.3, "r": 9.6}, FLOW[1:], key=KEY, optimizer=away, steps=40)


def test_fit_says_when_an_optimiser_stops_short_and_when_a_parameter_has_no_gradient():
    with warnings.catch_warnings(record=True, action="always") as caught:
        kx.fit(kx.EKF(), nile, {"q": 6.0, "r": 8.0, "unused": 1.0}, FLOW[1:], optimizer=optax.sgd(1e-6), steps=5)
    messages = " ".join(str(warning.message) for warning in caught)
    assert "no gradient for params['unused']," in messages and "not converged" in messages


@pytest.mark.filterwarnings("error::kcqf_jax.FilterWarning")
def test_fit_without_a_gradient_crosses_invalid_ground_and_works_under_jit():
    fit = jax.jit(lambda start: kx.fit(kx.EKF(), raw, start, FLOW[1:], gradient=False))
    for start in ([10.0, 1e6], [1e6, 100.0]):
        result = fit(jnp.array(start))
        assert exact(result.params) > -632.5456 - 0.01 and result.losses.shape == (200,)


@pytest.mark.long
@pytest.mark.parametrize(
    "optimizer",
    [optax.lookahead(optax.adam(0.2), 5, 0.5), optax.contrib.sophia(0.05), optax.lbfgs()],
    ids=["lookahead", "sophia", "lbfgs"],
)
def test_optimisers_that_want_more_than_a_gradient(optimizer):
    def build(p):
        return kx.systems.local_level(r=1e4 * jnp.exp(p["r"]))

    found = kx.fit(kx.EKF(), build, {"r": -1.0}, kx.systems.nile_flow()[1], optimizer=optimizer).params["r"]
    assert 1e4 * np.exp(found) == pytest.approx(15099, rel=0.1)  # Durbin and Koopman's, for this q


def test_a_fit_by_values_refuses_too_many_parameters():
    with pytest.raises(ValueError, match="at most 20 floats"):
        kx.fit(kx.EKF(), lambda p: kx.systems.local_level(q=p.sum()), np.ones(21), FLOW, gradient=False)
