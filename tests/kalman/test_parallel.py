"""`parallel=True` against the sequential filter, which the other tests hold to exact conditioning."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import kcqf_jax as kx
from kcqf_jax._support.extensions import dependence_of
from kcqf_jax._support.extensions.plain import Dependence
from kcqf_jax.noise import AR, Bias, Sum

from .. import linear
from ..linear import KEY

F = jnp.eye(4) + jnp.eye(4, k=2)


def steered(F, x, w, k, u):
    return F @ x + w + jnp.concatenate([jnp.zeros(2), u])


def position(x, k, u):
    return x[:2]


def tracker(start=0.0, spread=1.0, push=(0.1,) * 4, sensor=None):
    initial = kx.Normal(jnp.array([start, -start, 0, 0]), std=spread)
    sensor = kx.Normal(jnp.zeros(2), std=1.0) if sensor is None else sensor
    return kx.Model(initial, Partial(steered, F), kx.Normal(jnp.zeros(4), std=jnp.array(push)), position, sensor)


def swing(x, w, k, u):
    return jnp.stack([x[0] + 0.1 * x[1], x[1] - 0.1 * jnp.sin(x[0]) - 0.02 * x[1] + 0.1 * u[0]]) + w


def height(x, k, u):
    return jnp.sin(x[0]) + x[0] / 2


PENDULUM = kx.Model(
    kx.Normal([1.0, 0.0], std=0.3), swing, kx.Normal(jnp.zeros(2), std=0.05), height, kx.Normal(std=0.2)
)
PAIR = jnp.zeros(2)
AFFINE = {
    "plain": tracker(),
    "far from zero": tracker(start=1e5),
    "wide prior, sharp sensor": tracker(spread=1e3, sensor=kx.Normal(PAIR, std=0.01)),
    "known start, noise on speeds": tracker(spread=0.0, push=(0, 0, 0.1, 0.1)),
    "exact sensor": tracker(push=(0, 0, 0.1, 0.1), sensor=kx.Normal(PAIR, std=0.0)),
    "no process noise": tracker(push=(0.0,) * 4),
    "AR errors": tracker(sensor=AR([0.9, -0.2], kx.Normal(PAIR, std=0.5))),
    "bias": tracker(sensor=Sum(Bias(PAIR + 2), kx.Normal(PAIR, std=1.0))),
    "AR gusts": kx.Model(**vars(tracker()) | {"process_noise": AR([0.8], kx.Normal(jnp.zeros(4), std=0.05))}),
}


def data(model, steps=203):
    random = np.random.default_rng(0)
    inputs = 0.1 * random.normal(size=(steps, 2))
    ys = np.array(kx.simulate(model, steps, key=KEY, inputs=inputs).measurements)
    ys[random.random(ys.shape) < 0.2], ys[40:70] = np.nan, np.nan
    return ys, inputs


def assert_equal_to_rounding(got, wanted, floor=0.0):
    """To a hundredth of a standard deviation, or a few floats of the largest mean."""
    assert not (got.status & kx.Status.UNCONVERGED).any()
    rounding = 8 * np.spacing(np.abs(wanted.mean).max()) + floor
    np.testing.assert_array_less(
        np.abs([got.mean - wanted.mean, got.std - wanted.std]).max(0), 0.01 * wanted.std + rounding
    )


@pytest.mark.long_except("plain", "far from zero", "known start, noise on speeds")
@pytest.mark.parametrize("name", AFFINE)
def test_an_affine_model_is_filtered_as_in_sequence(name):
    model = AFFINE[name]
    ys, inputs = data(model)
    got, wanted = (kx.run(kx.EKF(parallel=parallel), model, ys, inputs=inputs) for parallel in (True, False))
    assert_equal_to_rounding(got, wanted)
    np.testing.assert_array_equal(got.status, wanted.status)
    assert got.log_likelihood.sum() == pytest.approx(
        float(wanted.log_likelihood.sum()), abs=0.5 if np.nanmax(np.abs(ys)) > 1e4 else 0.05
    )


@pytest.mark.long
@pytest.mark.parametrize("name", [name for name in AFFINE if name != "bias"])  # to the smoother, one more memory
def test_an_affine_model_is_smoothed_as_in_sequence(name):
    ys, inputs = data(AFFINE[name])
    both = (kx.smooth(kx.EKF(parallel=parallel), AFFINE[name], ys, inputs=inputs) for parallel in (True, False))
    # Between blocks, an exact reading is given a thousandth of the process noise.
    assert_equal_to_rounding(*both, floor=1e-4 if name == "exact sensor" else 0.0)


@pytest.mark.long
@pytest.mark.parametrize("steps", [1, 12])
def test_against_exact_conditioning(steps):
    system, model = linear.vector(steps)
    ys = system.readings(gaps=0.2)
    for call, given in ((kx.run, linear.everything_so_far), (kx.smooth, linear.everything)):
        got, (mean, cov) = call(kx.CKF(parallel=True), model, ys), system.condition(ys, given(ys))
        np.testing.assert_allclose(got.mean, mean, atol=1e-4)
        np.testing.assert_allclose(got.cov, cov, atol=1e-4)


@pytest.mark.long
@pytest.mark.optimised
def test_a_long_run_that_drifts_far_from_its_prior():
    ys, inputs = data(AFFINE["plain"], 20_000)
    assert np.nanmax(np.abs(ys)) > 1e5
    assert_equal_to_rounding(*(kx.run(kx.EKF(parallel=p), AFFINE["plain"], ys, inputs=inputs) for p in (True, False)))


@pytest.mark.long_except("EKF")
@pytest.mark.parametrize("method", [kx.EKF, kx.UKF], ids=lambda method: method.__name__)
def test_a_nonlinear_model_settles_on_the_sequential_filter(method):
    ys, inputs = data(PENDULUM, 403)
    for call in (kx.run, kx.smooth) if method is kx.UKF else (kx.run,):
        assert_equal_to_rounding(*(call(method(parallel=p), PENDULUM, ys, inputs=inputs) for p in (True, False)))


@pytest.mark.long
def test_rows_that_have_not_settled_are_flagged_and_have_no_likelihood():
    ys, inputs = data(PENDULUM, 403)
    with pytest.warns(kx.FilterWarning, match="max_iterations"):
        got = kx.run(kx.EKF(parallel=True, max_iterations=1), PENDULUM, ys, inputs=inputs)
    wanted, flagged = kx.run(kx.EKF(), PENDULUM, ys, inputs=inputs), np.asarray(got.status & kx.Status.UNCONVERGED) > 0
    first = int(flagged.argmax())
    assert first > 0 and flagged[first:].all() and (got.log_likelihood[first:] == -np.inf).all()
    assert_equal_to_rounding(got[:first], wanted[:first])
    assert np.abs((got.mean - wanted.mean) / wanted.std).max() > 0.1


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "model"),
    [(kx.EKF, AFFINE["AR errors"]), (kx.EKF, PENDULUM), (kx.UKF, PENDULUM)],
    ids=["AR errors", "EKF", "UKF"],
)
def test_the_gradient_is_the_sequential_filters(method, model):
    ys, inputs = data(model, 103)

    def gradient(parallel):
        score = lambda model: kx.log_likelihood(method(parallel=parallel), model, ys, inputs=inputs)
        return jax.tree.leaves(jax.jit(jax.value_and_grad(score))(model))

    for got, wanted in zip(gradient(True), gradient(False), strict=True):
        np.testing.assert_allclose(got, wanted, rtol=2e-3, atol=2e-3 * max(np.abs(wanted).max(), 1))


@pytest.mark.long
def test_a_batch_with_a_wild_reading_has_the_sequential_status():
    model = linear.scalar()[1]
    ys = np.array(kx.simulate(model, 70, runs=3, key=KEY).measurements)
    ys[1, 30], ys[2, 50:] = 40, ys[2, 50:] + 6
    for call in (kx.run_batch, lambda method, model, ys: kx.smooth(method, model, ys[1])):
        got, wanted = (call(kx.EKF(parallel=parallel), model, ys) for parallel in (True, False))
        assert 0 < np.count_nonzero(wanted.status) < wanted.status.size / 2
        linear.assert_same(got, wanted)


def longest_chain(program):
    """How many loop steps follow one another."""
    inner = lambda operation: max(map(longest_chain, jax.extend.core.jaxprs_in_params(operation.params)), default=0)
    return sum(e.params["length"] * max(inner(e), 1) if e.primitive.name == "scan" else inner(e) for e in program.eqns)


def test_the_loops_grow_with_the_log_of_the_rows():
    model = linear.scalar()[1]
    for call in (kx.run, kx.smooth):
        program = jax.make_jaxpr(lambda ys, call=call: call(kx.EKF(parallel=True), model, ys))(jnp.ones(2**14))
        assert 14 < longest_chain(program.jaxpr) < 6 * 14


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: jnp.ones(2), Dependence.NONE),
        (lambda x: jnp.stack([x[0] / 2 + 1, -x.sum()]) @ jnp.sin(jnp.ones((2, 2))), Dependence.AFFINE),
        (lambda x: jnp.where(jnp.arange(2) > 0, x, 3).at[0].add(x[1]), Dependence.AFFINE),
        (lambda x: x[0] * x[1], Dependence.OTHER),
        (lambda x: 1 / x, Dependence.OTHER),
        (lambda x: x + jnp.sign(x), Dependence.OTHER),
        (lambda x: jnp.where(x > 0, x, 0), Dependence.OTHER),
        (lambda x: x.astype(int) + 0.0, Dependence.OTHER),
        (lambda x: jax.lax.scan(lambda c, _: (c * c, None), x, length=2)[0], Dependence.OTHER),
    ],
)
def test_only_an_affine_function_is_taken_for_one(function, expected):
    assert dependence_of(function, jnp.ones(2)) is expected


def test_max_iterations_must_be_a_count():
    with pytest.raises(ValueError, match="max_iterations"):
        kx.UKF(parallel=True, max_iterations=0)
