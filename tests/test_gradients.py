import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import stats

import kcqf_jax as kx
from kcqf_jax.noise import AR, FractionalGaussian, GaussianProcess, KarhunenLoeve, Sum

from . import linear
from .linear import KEY, assert_mean_is

READINGS = np.random.default_rng(0).normal(size=(3, 6))
GAPS = np.where(np.random.default_rng(1).random((3, 6)) < 0.3, np.nan, 0)
PARAMS = {
    "a": 0.7,
    "c": 1.2,
    "start": 0.3,
    "scale": 0.8,
    "length": 3.0,
    "hurst": 0.7,
    "r": 0.9,
    "ys": READINGS,
    "u": READINGS[0],
}


def build(p, memory=True):
    kernel = lambda i, j: jnp.exp(-(((i - j) / p["length"]) ** 2))
    process, errors = kx.Laplace(0.0, p["scale"]), kx.Normal(0.0, var=p["r"])
    if memory:
        modes = KarhunenLoeve(kernel, steps=6, order=3, coefficient=kx.Uniform(-p["scale"], p["scale"]))
        process = Sum(Sum(modes, GaussianProcess(kernel, steps=6)), FractionalGaussian(p["hurst"], std=0.5))
        errors = AR([p["hurst"] / 2], errors)
    move, read = lambda x, w, k, u: p["a"] * jnp.sin(x) + u + w, lambda x, k, u: p["c"] * x
    return kx.Model(kx.Normal(p["start"], var=p["scale"]), move, process, read, errors)


def summary(estimate):
    return jnp.sum(jnp.sin(estimate.mean)) + estimate.cov.sum()


def loss_from(driver, method, memory=False, gaps=GAPS):
    def loss(p):
        ys = p["ys"] + np.broadcast_to(gaps, GAPS.shape)
        result = driver(method, build(p, memory), ys if driver is kx.run_batch else ys[0], key=KEY, inputs=p["u"])
        return summary(result) if isinstance(result, kx.Estimate) else result

    return loss


@pytest.mark.long_except("batch", "UKF")
@pytest.mark.parametrize(
    "loss",
    [
        loss_from(kx.run, kx.KCQF(200, 2, window=3), memory=True),
        loss_from(kx.run_batch, kx.KCQF(200, 2, block_size=150)),
        loss_from(kx.run_batch, kx.KCQF(200, 2), gaps=GAPS[0]),
        loss_from(kx.smooth, kx.KCQF(200, 3)),
        loss_from(kx.log_likelihood, kx.KCQF(50, "auto", window=2)),
        loss_from(kx.log_likelihood, kx.KCQF(200, "all")),
        loss_from(kx.smooth, kx.UKF()),
        loss_from(kx.log_likelihood, kx.PGM(50, 1)),
    ],
    ids=["run", "batch with gaps", "batch", "smooth", "auto", "all", "UKF", "PGM"],
)
def test_the_gradient_is_the_true_derivative(loss, float64):
    flat, unflatten = ravel_pytree(jax.tree.map(jnp.asarray, PARAMS))
    both = jax.jit(jax.value_and_grad(lambda flat: loss(unflatten(flat))))
    differences = [(both(flat + step)[0] - both(flat - step)[0]) / 2e-6 for step in 1e-6 * np.eye(len(flat))]
    assert np.count_nonzero(differences) >= 12
    np.testing.assert_allclose(both(flat)[1], differences, rtol=1e-5, atol=1e-6)


@pytest.mark.long
def test_truncation_keeps_the_values_and_follows_only_the_last_steps():
    """With x' = a x + u, the mean at step k owes a^j to the input j steps back."""

    def last_mean(inputs, steps):
        model = kx.Model(
            kx.Normal(std=1.0),
            lambda x, w, k, u: 0.5 * x + u + w,
            kx.Normal(std=1.0),
            lambda x, k, u: x,
            kx.Normal(std=1.0),
        )
        return kx.run(kx.KCQF(300, 2, gradient_steps=steps), model, READINGS[0], key=KEY, inputs=inputs).mean[-1]

    (whole_value, whole), (value, cut) = (jax.value_and_grad(last_mean)(jnp.zeros(6), steps) for steps in (None, 3))
    assert value == whole_value and (whole[:3] != 0).all() and (cut[:3] == 0).all()
    np.testing.assert_allclose(cut[3:], whole[3:], rtol=1e-4)


@pytest.mark.long
@pytest.mark.optimised
def test_a_smooth_kernel_has_a_sound_float32_gradient():
    """Most of its eigenvalues are equal to within rounding, where the usual derivative is NaN."""

    def covariance(length):
        return kx.systems.example_b(length=length).process_noise.bind(52).covariance_matrix(jnp.arange(52))[10, 20]

    assert jax.grad(covariance)(15.0) == pytest.approx(float(covariance(15.5) - covariance(14.5)), rel=0.01)


@pytest.mark.long
@pytest.mark.parametrize(
    "method",
    [kx.KCQF(200, 2, gradient_steps=2), kx.ParticleFilter(200), kx.CellKCQF(200)],
    ids=["KCQF", "particle", "cells"],
)
def test_gradients_are_finite_with_gaps_zero_weights_and_blown_up_trajectories(method):
    class Move(eqx.Module):
        network: eqx.nn.MLP

        def __call__(self, x, w, k, u):
            return self.network(jnp.log(x + w + 2)) + w

    model = kx.Model(
        kx.Normal(std=1.0),
        Move(eqx.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, key=KEY)),
        kx.Normal(std=1.0),
        lambda x, k, u: x,
        kx.Uniform(-1.0, 1.0),
    )

    def loss(model):
        estimate = kx.run(method, model, [0.5, np.nan, 40.0, 0.1, 1e30, 0.2], key=KEY)
        return summary(estimate), estimate.status

    gradient, status = eqx.filter_grad(loss, has_aux=True)(model)
    assert status[2] & kx.Status.IMPOSSIBLE and status[2] & kx.Status.BLOWN_UP
    assert np.isfinite(ravel_pytree(gradient)[0]).all() and (gradient.transition.network.layers[0].weight != 0).all()


@pytest.mark.long
def test_the_particle_gradient_accounts_for_resampling():
    system, _ = linear.scalar()
    ys = system.readings()

    def score(p, method, key=None):
        model = kx.Model(
            kx.Normal(std=1.0),
            lambda x, w, k, u: p[0] * x + w,
            kx.Normal(var=p[1]),
            lambda x, k, u: x,
            kx.Normal(var=p[2]),
        )
        return kx.log_likelihood(method, model, ys, key=key)

    p, method = jnp.array([0.5, 1.0, 0.6]), kx.ParticleFilter(4000, ess_threshold=1.0)
    gradients = jax.vmap(lambda key: jax.grad(score)(p, method, key))(jax.random.split(KEY, 60))
    assert_mean_is(gradients, jax.grad(score)(p, kx.EKF()))


@pytest.mark.long
def test_the_backward_pass_does_not_hold_runs_by_samples_by_steps():
    def loss(b, ys):
        method = kx.KCQF(10_000, 3, gradient_steps=3, same_gaps=True)
        return kx.log_likelihood(method, kx.systems.example_a(b=b), ys, key=KEY, batched=True).sum()

    compiled = jax.jit(jax.grad(loss)).lower(25.0, jnp.zeros((1024, 500))).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 0.05 * 1024 * 10_000 * 500 * 4


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("n_keys", [1, "all"])
def test_debiasing_removes_the_pull_towards_a_large_measurement_noise(n_keys):
    """One row has no earlier keys, so every term has the same weight, and only the correction acts."""
    model = lambda r: kx.Model(
        kx.Normal(std=0.0), lambda x, w, k, u: w, kx.Normal(std=1.0), lambda x, k, u: x, kx.Normal(var=r)
    )

    def scores(debias):
        score = lambda r, key: kx.log_likelihood(kx.KCQF(200, n_keys, debias=debias), model(r), [0.5], key=key)
        return jax.jit(jax.vmap(jax.value_and_grad(score), (None, 0)))(0.01, jax.random.split(KEY, 40000))

    (value, plain), (same, debiased) = scores(False), scores(True)
    exact = (0.5**2 / 1.01 - 1) / (2 * 1.01)
    np.testing.assert_allclose(value, same, atol=1e-5)
    assert plain.mean() - exact > 10 * plain.std() / 200
    assert_mean_is(debiased, exact)


@pytest.mark.long
@pytest.mark.parametrize(
    "method", [kx.ParticleFilter(4000), kx.KCQF(4000, 2), kx.CellKCQF(4000)], ids=["particle", "KCQF", "cells"]
)
def test_samples_that_make_no_valid_law_leave_the_gradient_finite(method):
    def score(centre):
        noise = lambda p, k, u: kx.Normal(std=0.2 * p)
        model = kx.Model(
            kx.Normal(std=0.0), lambda x, w, k, u: centre + w, kx.Normal(std=1.0), lambda x, k, u: x, noise
        )
        return kx.log_likelihood(method, model, [3.5, 4.0], key=KEY)

    grid = np.linspace(0.01, 9, 900)
    weights = stats.norm.pdf(grid, 3) * stats.norm.pdf([[3.5], [4.0]], grid, 0.2 * grid)
    assert jax.grad(score)(3.0) == pytest.approx(np.sum(weights @ (grid - 3) / weights.sum(1)), abs=0.25)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["modes", "process"])
def test_second_derivatives_through_a_kernels_root(kind, float64):
    def score(length):
        kernel = lambda i, j: jnp.exp(-(((i - j) / length) ** 2)) + 0.1 * (i == j)
        model = kx.systems.example_b(length=length)
        if kind == "process":
            model = kx.Model(**vars(model) | {"process_noise": GaussianProcess(kernel, steps=12)})
        return kx.log_likelihood(kx.KCQF(50, 1), model, [3.0, 1.0], key=KEY)

    both = jax.jit(lambda length: jax.jvp(jax.grad(score), (length,), (1.0,)))
    assert both(15.0)[1] == pytest.approx(float(both(15.001)[0] - both(14.999)[0]) / 0.002, rel=1e-3)


@pytest.mark.long
def test_a_truncated_batch_with_gaps_has_the_gradient_of_its_runs():
    method = kx.KCQF(200, 2, gradient_steps=2)
    score = lambda p, ys, batched: kx.log_likelihood(
        method, build(p, False), ys, key=KEY, inputs=p["u"], batched=batched
    ).sum()
    gradient = jax.jit(lambda *arguments: ravel_pytree(jax.grad(score)(PARAMS, *arguments))[0], static_argnums=1)
    ys = READINGS + GAPS
    np.testing.assert_allclose(gradient(ys, True), sum(gradient(run, False) for run in ys), rtol=1e-3, atol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("method", [kx.EKF(), kx.KCQF(50, 2)], ids=["EKF", "KCQF"])
def test_second_derivatives_through_the_loop_over_rows(method, float64):
    def score(b):
        unit, turn = kx.Normal(jnp.zeros(2), std=1.0), lambda x, w, k, u: b * jnp.sin(x[::-1]) + w
        model = kx.Model(unit, turn, unit, lambda x, k, u: x[0] + x[1] / 2, kx.Normal(std=1.0))
        return kx.log_likelihood(method, model, [3.0, 1.0, 2.0], key=KEY)

    both = jax.jit(lambda b: jax.jvp(jax.grad(score), (b,), (1.0,)))
    assert both(0.7)[1] == pytest.approx(float(both(0.7001)[0] - both(0.6999)[0]) / 0.0002, rel=1e-4)


def pushed(q, is_measured=True):
    unit = kx.Normal(std=1.0)
    move = lambda x, w, k, u: x + jnp.sqrt(q * u) * w
    return kx.Model(unit, move, unit, lambda x, k, u: x, unit, initial_is_measured=is_measured)


@pytest.mark.long_except("EKF")
@pytest.mark.parametrize("name", linear.METHODS)
def test_the_transition_that_is_left_out_has_no_gradient(name):
    def slope(first_input):
        score = lambda q: kx.log_likelihood(linear.METHODS[name], pushed(q), [1.0, 3.0], key=KEY, inputs=first_input)
        return jax.grad(score)(2.0)

    at_zero, harmless = map(jax.jit(slope), np.array([[0.0, 1.0], [1.0, 1.0]]))
    assert at_zero == harmless
    if name == "EKF":  # the second reading is 2.5 off, with a variance of 1.5 + q
        assert at_zero == pytest.approx((2.5**2 / 3.5 - 1) / 7, rel=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("call", [kx.fit, kx.uncertainty])
def test_a_gradient_that_is_not_finite_is_traced_to_its_row_and_parameter(call):
    with pytest.warns(kx.FilterWarning, match=r"gradient by params\['q'\] is not, first at row 2"):
        call(kx.EKF(), lambda p: pushed(p["q"]), {"other": 1.0, "q": 2.0}, [1.0, 3.0, 2.0, 2.0], inputs=[1, 1, 0, 1])


@pytest.mark.long_except("EKF")
@pytest.mark.parametrize("method", [kx.EKF(), kx.UKF()], ids=["EKF", "UKF"])
def test_the_gradient_is_right_while_a_state_without_noise_decays_to_nothing(method):
    """The first entry's std passes every size from 1 to 1e-26. The second entry collects what the first loses."""
    ys, rows = 1 + np.random.default_rng(0).normal(size=20) / 2, np.arange(1, 21)

    def ours(kept):
        move = lambda x, w, k, u: jnp.stack([kept * x[0], x[1] + (1 - kept) * x[0]])
        initial, still = kx.Normal(jnp.zeros(2), std=1.0), kx.Normal(std=0.0)
        model = kx.Model(initial, move, still, lambda x, k, u: x[1], kx.Normal(std=0.5), initial_is_measured=False)
        return kx.log_likelihood(method, model, ys)

    def exact(kept):
        return stats.multivariate_normal(cov=1 + np.outer(*[1 - kept**rows] * 2) + np.eye(20) / 4).logpdf(ys)

    assert jax.grad(ours)(0.05) == pytest.approx((exact(0.05001) - exact(0.04999)) / 2e-5, rel=2e-3)


@pytest.mark.long
@pytest.mark.parametrize("name", ["KCQF", "cells", "UKF", "particle", "PGM", "EnKF"])
def test_the_gradient_does_not_depend_on_the_units(name):
    method = (linear.METHODS | {"EnKF": kx.EnKF(64)})[name]

    @jax.jit
    @jax.grad
    def slope(scale, unit):
        spread, errors = kx.Normal(jnp.zeros(2), std=unit), AR([0.5], kx.Normal(jnp.zeros(2), std=scale * unit))
        model = kx.Model(spread, lambda x, w, k, u: scale * x[::-1] + w, spread, lambda x, k, u: x, errors)
        return kx.log_likelihood(method, model, READINGS[:2].T * unit, key=KEY)

    np.testing.assert_allclose([slope(0.8, 1e-15), slope(0.8, 1e12)], slope(0.8, 1.0), rtol=0.01)
