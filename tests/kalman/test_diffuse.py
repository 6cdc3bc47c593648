"""A start of which nothing is known, against statsmodels and against a vast variance in float64."""

import io

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import special, stats
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.mlemodel import MLEModel

import kcqf_jax as kx
from kcqf_jax._support import forms

from .. import linear
from ..linear import KEY, assert_same
from ..test_forms import in_form

STEPS, VAST = 12, 1e8
MOVE = np.array([[1.0, 1.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 0.6]])
SENSOR = np.array([[1.0, 0.0, 1.0], [2.0, 0.0, 0.5]])
Q, R = np.array([0.3, 0.1, 0.5]), np.array([[1.0, 0.3], [0.3, 0.5]])
UNIT, NILE = kx.Normal(std=1.0), kx.systems.nile_flow()[1]


def moved(A, x, w, k, u):
    return tuple(jnp.split(A @ jnp.concatenate(x) + w, [2]))


def seen(H, x, k, u):
    return H @ jnp.concatenate(x)


class Problem:
    """Two unknown components and a third that is standard normal. `system` gives the unknown ones a vast variance."""

    def __init__(self, A=MOVE, H=SENSOR, errors=None, noise=None, unread=2, steps=STEPS, q=Q):
        errors = linear.white(R, steps) if errors is None else errors
        self.system = system = linear.Linear(A, H, linear.white(np.diag(q), steps), errors)
        self.ys = system.readings(gaps=0.2) + 50 * H[:, 0]
        self.ys[:unread] = np.nan
        slopes = np.vstack([np.linalg.matrix_power(A, k + 1)[:, :2] for k in range(steps)])
        sensor = np.kron(np.eye(steps), H)
        system.xx = system.xx + VAST * slopes @ slopes.T
        system.xy, system.yy = system.xx @ sensor.T, sensor @ system.xx @ sensor.T + errors
        self.model = kx.Model(
            (kx.Diffuse(2), kx.Normal([0.0], std=1.0)),
            Partial(moved, jnp.asarray(A)),
            kx.Normal(jnp.zeros(3), var=q),
            Partial(seen, jnp.asarray(H)),
            kx.Normal(jnp.zeros(2), cov=R) if noise is None else noise,
        )

    def log_likelihood(self, fixed=2):
        read = ~np.isnan(self.ys.ravel())
        y, cov = self.ys.ravel()[read], self.system.yy[np.ix_(read, read)]
        return (fixed * np.log(VAST) - y @ np.linalg.solve(cov, y) - np.linalg.slogdet(2 * np.pi * cov)[1]) / 2

    def check(self, estimate, places=linear.everything_so_far, tolerance=2e-3):
        mean, cov = self.system.condition(self.ys, places(self.ys))
        variances = np.einsum("kii->ki", cov)
        unknown, std = variances > VAST**0.5, np.sqrt(np.maximum(variances, 0)) + 1e-2
        found_mean, found_std = np.hstack(estimate.mean), np.hstack(estimate.std) + 1e-2
        assert estimate.ok.all() and np.isfinite(found_mean).all() and not np.isnan(estimate.cov).any()
        np.testing.assert_array_equal(np.isinf(found_std), unknown)
        np.testing.assert_array_less((np.abs([found_mean - mean, found_std - std]) / std)[:, ~unknown], tolerance)
        return unknown


def many_channels():
    H, stds = np.random.default_rng(0).normal(size=(40, 3)), np.linspace(1, 3, 40)
    return Problem(H=H, errors=linear.white(np.diag(stds**2), STEPS), noise=kx.Normal(0.0, std=stds))


def lasting():
    errors = np.kron(linear.autoregressive([0.6], 1.0, STEPS), np.eye(2))
    return Problem(errors=errors, noise=kx.noise.AR([0.6], kx.Normal([0.0, 0.0], std=1.0)))


def exact_reading():
    cov = np.diag([0.0, 1.0])
    return Problem(errors=linear.white(cov, STEPS), noise=kx.Normal(jnp.zeros(2), cov=cov))


PROBLEMS = {"white": Problem, "memory": lasting, "exact": exact_reading, "many channels": many_channels}


@pytest.mark.long_except("white")
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_filter_and_the_smoother_are_the_limit_of_a_vast_variance(name):
    problem = PROBLEMS[name]()
    filtered = kx.run(kx.EKF(), problem.model, problem.ys)
    assert problem.check(filtered)[:, 1].tolist()[:2] == [True, True]
    assert not problem.check(kx.smooth(kx.EKF(), problem.model, problem.ys), linear.everything).any()
    assert float(filtered.log_likelihood.sum()) == pytest.approx(problem.log_likelihood(), abs=2e-3)


def test_what_no_reading_fixes_stays_infinite():
    """Only the sum of two constants is read."""
    problem = Problem(np.diag([1.0, 1.0, 0.6]), np.array([[1.0, 3.0, 1.0], [0.0, 0.0, 1.0]]))
    filtered = kx.run(kx.EKF(), problem.model, problem.ys)
    assert problem.check(filtered)[:, :2].all()
    assert problem.check(kx.smooth(kx.EKF(), problem.model, problem.ys), linear.everything)[:, :2].all()
    assert float(filtered.log_likelihood.sum()) == pytest.approx(problem.log_likelihood(fixed=1), abs=2e-3)


@pytest.mark.long
def test_each_term_of_the_likelihood_is_statsmodels():
    problem = Problem(errors=linear.white(np.eye(2), STEPS), noise=kx.Normal(jnp.zeros(2), cov=np.eye(2)), unread=0)
    start = Initialization(3)
    start.set((0, 2), "diffuse")
    start.set(2, "known", constant=[0.0], stationary_cov=[[1.0]])
    theirs = MLEModel(problem.ys, 3, initialization=start, design=SENSOR, transition=MOVE, obs_cov=np.eye(2))
    theirs["selection"], theirs["state_cov"] = np.eye(3), np.diag(Q)
    found = kx.run(kx.EKF(), kx.Model(**vars(problem.model) | {"initial_is_measured": True}), problem.ys).log_likelihood
    np.testing.assert_allclose(found, theirs.ssm.filter().llf_obs, atol=1e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    "method", [kx.UKF(), kx.EKF(parallel=True), kx.Iterated(kx.CKF())], ids=["UKF", "parallel", "iterated"]
)
def test_the_other_gaussian_filters_agree(method):
    problem = Problem()
    problem.check(kx.run(method, problem.model, problem.ys))
    problem.check(kx.smooth(method, problem.model, problem.ys), linear.everything)
    found = float(kx.log_likelihood(method, problem.model, problem.ys))
    assert found == pytest.approx(problem.log_likelihood(), abs=2e-3)


@pytest.mark.long
def test_batches_streams_and_saved_states_repeat_a_run():
    problem, method = lasting(), kx.EKF()
    model, ys = problem.model, problem.ys
    whole, other = kx.run(method, model, ys), ys[::-1]
    batch = kx.run_batch(method, model, np.stack([other, ys]))
    state, first = kx.advance(method, model, kx.start(method, model), ys[:3])
    eqx.tree_serialise_leaves(file := io.BytesIO(), state)
    last = kx.step(method, model, kx.load(io.BytesIO(file.getvalue()), kx.start(method, model)), ys[3])[1]
    on_a_gpu = in_form(forms.GPU, kx.run_batch, method, model, np.stack([ys, ys]))
    for found, wanted in ((batch[1], whole), (first, whole[:3]), (last, whole[3]), (on_a_gpu[0], whole)):
        assert_same(*(kx.Estimate(jnp.concatenate(own.mean, -1), own.cov, own.status) for own in (found, wanted)))
    for steps in range(5, 10):  # the later lengths are padded
        shorter = Problem(steps=steps)
        shorter.check(kx.smooth(method, shorter.model, shorter.ys), linear.everything)


@pytest.mark.long
def test_paths_and_forecasts():
    problem, count = Problem(), 4000
    paths = np.concatenate(kx.sample_paths(kx.EKF(), problem.model, problem.ys, n_paths=count, key=KEY), -1)
    mean, cov = problem.system.condition(problem.ys, linear.everything(problem.ys))
    std = np.sqrt(np.einsum("kii->ki", cov))
    np.testing.assert_array_less(np.abs([paths.mean(0) - mean, paths.std(0) - std]) / std, 4.5 * count**-0.5)
    states = kx.forecast(kx.EKF(), problem.model, problem.ys, steps=2)
    readings = kx.forecast(kx.EKF(), problem.model, problem.ys, steps=2, readings=True)
    np.testing.assert_allclose(readings.mean, np.hstack(states.mean) @ SENSOR.T, rtol=1e-3)
    np.testing.assert_allclose(readings.cov, SENSOR @ np.asarray(states.cov) @ SENSOR.T + R, rtol=1e-3)

    too_few = problem.ys[:3]  # they fix the level, but not the slope
    readings = kx.forecast(kx.EKF(), problem.model, too_few, steps=2, readings=True)
    assert np.isinf(readings.std).all() and np.isinf(readings.posterior.quantile(0.9)).all()
    paths, status = kx.sample_paths(kx.EKF(), problem.model, too_few, n_paths=4, key=KEY, with_status=True)
    assert np.isinf(paths[0][..., 1]).all() and np.isfinite(paths[1]).all() and (status & kx.Status.NOT_FINITE).all()


@pytest.mark.long
@pytest.mark.parametrize("method", [kx.EKF(), kx.EKF(update="density")], ids=["exact", "widened"])
def test_the_gradient_is_that_of_the_dense_likelihood(method):
    """By a variance, and by an entry of the transition that turns the unknown directions."""

    def problem_at(point):
        return Problem(MOVE + point[0] * np.eye(3, k=1), errors=np.eye(2 * STEPS), q=Q * point[1])

    def exact(point):
        (problem := problem_at(point)).ys = ys
        return problem.log_likelihood()

    def ours(point):
        transition = Partial(moved, MOVE + point[0] * np.eye(3, k=1))
        noise = kx.StudentT(1e6, jnp.zeros(2), 1.0) if method.update == "density" else kx.Normal(jnp.zeros(2), std=1.0)
        changes = {"transition": transition, "process_noise": kx.Normal(jnp.zeros(3), var=Q * point[1])}
        return kx.log_likelihood(method, kx.Model(**vars(model) | changes | {"measurement_noise": noise}), ys)

    point = np.array([0.1, 1.2])
    ys, model = problem_at(point).ys, problem_at(point).model
    value, gradient = jax.jit(jax.value_and_grad(ours))(point)
    assert float(value) == pytest.approx(exact(point), abs=0.01)
    np.testing.assert_allclose(
        gradient, [(exact(point + h) - exact(point - h)) * 50 for h in np.eye(2) / 100], atol=0.01
    )


def test_the_gradient_stays_finite_once_the_start_is_forgotten():
    def score(q, initial):
        return kx.log_likelihood(kx.EKF(), kx.systems.local_level(q=q, r=100.0, initial=initial), NILE)

    found, wanted = (jax.jit(jax.grad(score))(9000.0, start) for start in (kx.Diffuse(), kx.Normal(1120.0, std=1e4)))
    assert float(found) == pytest.approx(float(wanted), rel=1e-3)


def regression(noise):
    return kx.Model(kx.Diffuse(3), lambda x, w, k, u: x, kx.Normal(std=0.0), lambda x, k, u: u @ x, noise)


@pytest.mark.long
@pytest.mark.optimised
def test_regressors_of_any_units_and_nearly_alike_keep_their_digits():
    """At first the columns of a slow parabola differ by less than rounding."""
    time, random = np.linspace(0, 1, 2000), np.random.default_rng(0)
    for units in (np.ones(3), np.array([1e-6, 1.0, 1e7])):
        columns = (np.stack([np.ones_like(time), 1 + time, (1 + time) ** 2], 1) * units).astype(np.float32)
        ys = (columns @ ([30.0, -20.0, 5.0] / units) + random.normal(size=2000)).astype(np.float32)
        scaled = columns.astype(float) / units
        cov = np.linalg.inv(scaled.T @ scaled)
        mean, std = cov @ scaled.T @ ys, np.sqrt(np.diag(cov))
        volume = np.linalg.slogdet(cov)[1] / 2 - np.log(units).sum()
        filtered = kx.run(kx.EKF(), regression(UNIT), ys, inputs=columns)
        assert float(filtered.log_likelihood.sum()) == pytest.approx(
            stats.norm.logpdf(ys - scaled @ mean).sum() + volume, abs=0.01
        )
        for found in (filtered[-1], kx.smooth(kx.EKF(), regression(UNIT), ys, inputs=columns)[0]):
            np.testing.assert_array_less(np.abs([found.mean * units - mean, found.std * units - std]) / std, 0.01)


ROWS = np.arange(2000)
# Each has the regressors, with zeros for any rows that it leaves out, and their coefficients.
HARD_REGRESSIONS = {
    "a constant far from zero": (np.stack([ROWS**0, np.sin(ROWS / 50), np.cos(ROWS / 117)], 1), [1e4, 3, 2]),
    "faint at first": ([[1e-7, 1, 0], [1, 0.3, 0], [0, 0, 1]], [3, 20, 1]),
    "faint, and then alone": ([[1e-7, 1, 0], [0, 1, 0], [1, 0.3, 0], [0, 0, 1]], [3, 20, 1]),
    "faint for long": ([[1e-6, 1, 0]] * 20 + [[1, 1, 0], [0, 0, 1]], [3, 1e3, 1]),
    "a ramp": (np.stack([special.expit(ROWS / 62.5 - 16), ROWS**0, np.sin(ROWS)], 1), [3, 1e3, 1]),
}


def least_squares(name):
    columns, true = HARD_REGRESSIONS[name]
    columns = np.pad(columns, [(0, len(ROWS) - len(columns)), (0, 0)]).astype(np.float32)
    ys = (columns @ true + np.random.default_rng(0).normal(size=len(ROWS))).astype(np.float32)
    cov = np.linalg.inv(columns.T.astype(float) @ columns)
    return columns, ys, cov @ columns.T @ ys, np.sqrt(np.diag(cov))


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("name", HARD_REGRESSIONS)
def test_large_constants_and_faint_regressors_keep_their_digits(name):
    columns, ys, mean, std = least_squares(name)
    found = kx.run(kx.EKF(), regression(UNIT), ys, inputs=columns)[-1]
    np.testing.assert_array_less(np.abs([found.mean - mean, found.std - std]) / std, 0.05)  # a float may be 0.04


@pytest.mark.long
def test_a_wide_prior_from_a_faint_regressor_flags_what_it_spoils():
    columns, ys, mean, std = least_squares("a ramp")
    arguments = kx.EKF(update="density"), regression(kx.StudentT(1e5, 0.0, 1.0)), ys
    found = kx.smooth(*arguments, inputs=columns)
    np.testing.assert_array_less((np.abs(np.asarray(found.mean) - mean) / std)[found.ok], 1)
    assert found.ok[len(ys) // 2 :].all()
    status = kx.sample_paths(*arguments, inputs=columns, n_paths=2, key=KEY, with_status=True)[1]
    assert status[0] & kx.Status.COARSE


@pytest.mark.long
def test_exact_readings_of_constants_solve_their_equations():
    columns = np.array([[1.0, 1, 0], [2, 2, 0], [1, 0, 1], [0, 0, 2], [1, 1, 1], [1, 1, 1]])
    ys = columns @ [1.0, 2.0, 3.0] + [0, 0, 0, 0, 0, 1]
    found = kx.run(kx.EKF(), regression(kx.Normal(std=0.0)), ys, inputs=columns)
    assert np.isinf(found.std[:3]).all() and found.ok[:5].all() and found.status[5] & kx.Status.IMPOSSIBLE
    np.testing.assert_allclose([found.mean[3], found.std[3]], [[1, 2, 3], [0, 0, 0]], atol=1e-5)


@pytest.mark.long
def test_a_filter_that_would_be_unstable_from_a_known_start():
    """Two components grow by themselves, with no noise to keep the gain up."""
    growth, steps = np.array([[1.3, 0.5], [0.0, 1.15]]), 400
    model = kx.systems.linear(growth, [0.0, 0.0], [1.0, 0.0], 1.0, initial=kx.Diffuse(2))
    proper = kx.systems.linear(growth, [0.0, 0.0], [1.0, 0.0], 1.0, initial=kx.Normal([0.0, 0.0], std=100.0))
    ys = np.random.default_rng(0).normal(size=steps)
    found, wanted = (kx.run(kx.EKF(), own, ys) for own in (model, proper))
    np.testing.assert_allclose([found.mean[10:], found.std[10:]], [wanted.mean[10:], wanted.std[10:]], atol=2e-3)
    total = float(wanted.log_likelihood.sum()) + 2 * np.log(100)
    assert float(found.log_likelihood.sum()) == pytest.approx(total, abs=0.01)


@pytest.mark.long_except("Normal")
@pytest.mark.parametrize(
    "noise, update",
    [(kx.Normal(std=123.0), "moments"), (kx.StudentT(9.0, 0.0, 108.0), "density")],
    ids=["Normal", "Student"],
)
def test_diagnose_leaves_out_the_rows_that_had_no_prediction(noise, update):
    model = kx.Model(**vars(kx.systems.local_level(initial=kx.Diffuse())) | {"measurement_noise": noise})
    found = kx.diagnose(kx.EKF(update=update), model, np.append(np.nan, 1e4 + NILE))
    assert np.isnan(found.residuals).nonzero()[0].tolist() == [0, 1] and found.findings == []


def counted(predicted, k, u):
    return kx.Poisson(jnp.exp(predicted))


@pytest.mark.long
@pytest.mark.parametrize(
    "method", [kx.EKF(update="density"), kx.Iterated(kx.EKF(update="density"))], ids=["once", "EP"]
)
def test_counts_of_an_unknown_rate_give_the_log_gamma_law(method):
    """With a flat prior on its log, a rate is Gamma(the sum of the counts, their number)."""
    model = kx.Model(
        kx.Diffuse(), lambda x, w, k, u: x, kx.Normal(std=0.0), lambda x, k, u: x, kx.noise.Reading(counted)
    )
    for counts in ([9.0, 14, 7, 11, 10, 12], [2e4, 20100, 19950, 20020, 19890, 20200], [0.0, 0, 9, 4, 6, 5]):
        total, found = sum(counts), kx.smooth(method, model, counts)
        mean, std = special.digamma(total) - np.log(6), special.polygamma(1, total) ** 0.5
        # One pass makes a Gaussian of what zeros say, which is only that the rate is small.
        tolerance = 0.1 if counts[0] or isinstance(method, kx.Iterated) else 2.5
        assert abs(found.mean[0] - mean) < tolerance * std and abs(found.std[0] - std) < tolerance * std
        if counts[0]:
            evidence = special.gammaln(total) - total * np.log(6) - special.gammaln(np.add(counts, 1)).sum()
            found = float(kx.log_likelihood(method, model, counts))
            assert found == pytest.approx(evidence - np.log(2 * np.pi) / 2, abs=0.1)


@pytest.mark.long
def test_a_reading_can_fix_an_unknown_by_its_size():
    law = kx.noise.Reading(lambda predicted, k, u: kx.Normal(std=jnp.exp(predicted)))
    model = kx.Model(kx.Diffuse(), lambda x, w, k, u: x, kx.Normal(std=0.0), lambda x, k, u: x, law)
    ys = 0.02 * np.random.default_rng(0).normal(size=200)
    found = kx.run(kx.EKF(update="density"), model, ys)[-1]
    assert found.std == pytest.approx(400**-0.5, rel=0.15) and abs(found.mean - np.log(ys.std())) < found.std


@pytest.mark.long
@pytest.mark.parametrize("method", [kx.EKF(), kx.UKF()], ids=["EKF", "UKF"])
def test_a_curved_model_with_an_unknown_offset(method):
    def model(offset):
        return kx.Model(
            {"angle": kx.Normal(0.5, std=0.1), "offset": offset},
            lambda x, w, k, u: {"angle": x["angle"] + 0.3 * jnp.sin(x["angle"]) + w, "offset": x["offset"]},
            kx.Normal(std=0.02),
            lambda x, k, u: jnp.sin(x["angle"]) + x["offset"],
            kx.Normal(std=0.05),
        )

    ys = kx.simulate(model(700.0), 20, key=KEY).measurements
    for call in (kx.run, kx.smooth):
        found, wanted = call(method, model(kx.Diffuse()), ys), call(method, model(kx.Normal(700.0, std=5.0)), ys)
        assert found.ok.all()
        for name in ("angle", "offset"):
            np.testing.assert_array_less(np.abs(found.mean[name] - wanted.mean[name]), 0.03 * wanted.std[name])
            np.testing.assert_allclose(found.std[name], wanted.std[name], rtol=0.01)


@pytest.mark.long
def test_a_function_that_bends_with_an_unknown_is_flagged():
    """At 0 the square has no slope, so the filter would take the unknown for 0."""
    model = kx.Model(
        (kx.Diffuse(), UNIT), lambda x, w, k, u: (x[0], x[1] / 2 + x[0] ** 2 + w), UNIT, lambda x, k, u: x[1], UNIT
    )
    assert (kx.run(kx.EKF(), model, [0.3, 0.1, -0.2]).status & kx.Status.NONLINEAR).all()


@pytest.mark.parametrize(
    "method",
    [kx.KCQF(64), kx.CellKCQF(64), kx.ParticleFilter(64), kx.PGM(64), kx.EnKF(8)],
    ids=lambda method: type(method).__name__,
)
def test_filters_that_sample_name_the_cure(method):
    for initial in (kx.Diffuse(), lambda u: kx.Diffuse()):
        with pytest.raises(ValueError, match=r"Diffuse cannot be drawn. Use kx.EKF.*kx.Normal"):
            kx.run(method, kx.systems.local_level(initial=initial), NILE, key=KEY, inputs=NILE)


@pytest.mark.parametrize(
    "call, error, message",
    [
        (lambda: kx.Normal(var=np.inf), ValueError, "var must be finite.*kx.Diffuse"),
        (lambda: kx.Normal([0, 0], std=[1, jnp.inf]), ValueError, "std must be finite.*kx.Diffuse"),
        (lambda: kx.Normal([0, 0], cov=np.diag([1, np.inf])), ValueError, "(?s)cov must be finite.*kx.Diffuse"),
        (lambda: kx.Diffuse(0), ValueError, "shape must be at least 1"),
        (lambda: kx.Diffuse(1.5), TypeError, "shape must be a whole number"),
        (lambda: kx.simulate(kx.systems.local_level(initial=kx.Diffuse()), 3, key=KEY), ValueError, "cannot be drawn"),
        (lambda: regression(kx.Diffuse()), TypeError, "measurement_noise holds a kx.Diffuse"),
        (lambda: kx.systems.local_level(initial=kx.Independent(kx.Diffuse(), 2)), ValueError, "Diffuse"),
        (lambda: kx.run(kx.BoxFilter(), kx.systems.local_level(initial=kx.Diffuse()), NILE), ValueError, "initial"),
    ],
)
def test_a_bad_use_explains(call, error, message):
    with pytest.raises(error, match=message):
        call()
