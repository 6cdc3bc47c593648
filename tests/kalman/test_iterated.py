"""`Iterated`, against an optimiser where the noise is Gaussian, and against weighted paths where it is not."""

import io

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import linalg, optimize, special, stats

import kcqf_jax as kx
from kcqf_jax.kalman.iterated.sites import _negative_part

from .. import linear
from ..linear import KEY, assert_same

ITERATED, BY_DENSITY = kx.Iterated(kx.EKF()), kx.Iterated(kx.EKF(update="density"))
STEPS = 10


def _grow(rate, x, w, k, u):
    return (x + rate * x * (1 - x / 4)) * jnp.exp(w)


def _cube(x, k, u):
    return x**3 / 10


def growth(rate=0.4, noise=None):
    """Both functions bend, and the process noise is not added."""
    noise = kx.Normal(std=0.2) if noise is None else noise
    return kx.Model(kx.Normal(1.0, std=0.4), Partial(_grow, jnp.asarray(rate)), kx.Normal(std=0.2), _cube, noise)


YS = np.array([1.6, 1.1, np.nan, 6.5, 3.9, 9.0, np.nan, np.nan, 3.0, 5.2])


def path_of(normals):
    x, path = 1 + 0.4 * normals[0], []
    for w in normals[1:]:
        path.append(x := (x + 0.4 * x * (1 - x / 4)) * np.exp(0.2 * w))
    return np.array(path)


def laplace(ys, error_cov=None):
    """The most probable path, and the covariance and the likelihood of the model that is linearised about it."""
    read = ~np.isnan(ys)
    root = linalg.cholesky((0.04 * np.eye(len(ys)) if error_cov is None else error_cov)[np.ix_(read, read)], lower=True)

    def residuals(normals):
        return np.append(normals, np.linalg.solve(root, (ys - path_of(normals) ** 3 / 10)[read]))

    best = optimize.least_squares(residuals, np.zeros(len(ys) + 1), "3-point", xtol=1e-12, ftol=1e-12)
    slopes, precision = np.reshape(optimize.approx_fprime(best.x, path_of), (len(ys), -1)), best.jac.T @ best.jac
    constant = np.log(np.diag(root)).sum() + read.sum() * np.log(2 * np.pi) / 2
    log_likelihood = -best.cost - np.linalg.slogdet(precision)[1] / 2 - constant
    return path_of(best.x), slopes @ np.linalg.solve(precision, slopes.T), log_likelihood


def errors_in_stds(estimate, mean, variance):
    return np.abs(estimate.mean - mean).dot(np.diag(variance**-0.5)).max(), np.abs(
        estimate.cov / variance - 1
    ).max() / 2


def test_the_smoother_finds_the_most_probable_path():
    mean, cov, log_likelihood = laplace(YS)
    smoothed = kx.smooth(ITERATED, growth(), YS)
    assert max(errors_in_stds(smoothed, mean, np.diag(cov))) < 0.01 and smoothed.ok.all()
    assert smoothed.log_likelihood.sum() == pytest.approx(log_likelihood, abs=0.01)
    assert errors_in_stds(kx.smooth(kx.EKF(), growth(), YS), mean, np.diag(cov))[0] > 1


@pytest.mark.long
def test_so_it_does_under_noise_with_memory_and_its_paths_have_that_law():
    mean, cov, _ = laplace(YS, linear.autoregressive([0.8], 0.04, STEPS))
    paths = np.asarray(
        kx.sample_paths(ITERATED, growth(noise=kx.noise.AR(0.8, kx.Normal(std=0.2))), YS, n_paths=4000, key=KEY)
    )
    linear.assert_mean_is(paths, mean)
    linear.assert_mean_is((paths - mean)[:, 1:] * (paths - mean)[:, :-1], np.diag(cov, 1))


@pytest.mark.long
def test_a_filtered_row_is_linearised_about_its_own_result_also_online():
    mean, cov, _ = laplace(YS[:1])
    estimate = kx.run(ITERATED, growth(), YS)
    assert max(errors_in_stds(estimate[:1], mean, cov[0])) < 0.01 and estimate.ok.all()
    state, file = kx.advance(ITERATED, growth(), kx.start(ITERATED, growth()), YS[:5])[0], io.BytesIO()
    eqx.tree_serialise_leaves(file, state)
    state = kx.load(io.BytesIO(file.getvalue()), kx.start(ITERATED, growth()))
    assert_same(kx.advance(ITERATED, growth(), state, YS[5:])[1], estimate[5:])


@pytest.mark.long
def test_a_state_that_scales_its_noise_is_not_pulled_to_where_that_is_largest():
    """Only the state's changes are read, so its level rests on the prior and on how large those are."""

    def move(x, w, k, u):
        step = 0.1 * jnp.exp(x["level"]) * w
        return {"level": x["level"], "step": step}

    start, errors = {"level": kx.Normal(std=0.3), "step": 0.0}, kx.Normal(std=0.01)
    model = kx.Model(start, move, kx.Normal(std=1.0), lambda x, k, u: x["step"], errors)
    ys, grid = 0.1 * np.resize([1.0, -1.0], 60), np.linspace(-2, 2, 801)
    logs = stats.norm.logpdf(ys[:, None], 0, np.hypot(0.1 * np.exp(grid), 0.01)).sum(0) - grid**2 / 0.18
    assert abs(kx.smooth(ITERATED, model, ys).mean["level"][0] - special.softmax(logs) @ grid) < 0.05


@pytest.mark.long
def test_sigma_points_are_spread_over_the_result():
    """One row, by the cubature rule written out: two points, a standard deviation to each side."""
    model = kx.Model(0.0, lambda x, w, k, u: w, kx.Normal(1.0, std=1.0), _cube, kx.Normal(std=0.5))
    mean, variance = 1.0, 1.0
    for _ in range(200):
        above, below = ((mean + side * variance**0.5) ** 3 / 10 for side in (1, -1))
        slope = (above - below) / 2 / variance**0.5
        gain = slope / (slope**2 + 0.25)
        mean, variance = 1 + gain * (1.6 - (above + below) / 2 - slope * (1 - mean)), 1 - gain * slope
    estimate = kx.smooth(kx.Iterated(kx.CKF()), model, [1.6])
    assert max(errors_in_stds(estimate, mean, np.array([variance]))) < 0.005


@pytest.mark.long
def test_angles_are_linearised_across_the_cut():
    def turning(start):
        sensor = lambda x, k, u: jnp.stack([jnp.sin(x - start), jnp.cos(x - start)])
        initial, errors = kx.Wrapped(kx.Normal(start, std=0.7)), kx.Normal(jnp.zeros(2), std=0.1)
        return kx.Model(initial, lambda x, w, k, u: x + w, kx.Normal(std=0.5), sensor, errors)

    angles = np.array([0.9, -0.3, 0.4, -0.6])
    ys = np.column_stack([np.sin(angles), np.cos(angles)])
    cov = np.linalg.inv(np.linalg.inv(0.49 + 0.25 * np.minimum.outer(*[np.arange(1, 5)] * 2)) + 100 * np.eye(4))
    smoothed = kx.smooth(ITERATED, turning(3.0), ys)
    np.testing.assert_allclose(np.exp(1j * smoothed.mean), np.exp(1j * (3 + 100 * cov @ angles)), atol=1e-3)
    np.testing.assert_allclose(smoothed.cov, np.diag(cov), rtol=0.01)


@pytest.mark.long
@pytest.mark.parametrize("call", [kx.run, kx.smooth], ids=["run", "smooth"])
def test_in_parallel_it_gives_the_same(call):
    assert_same(call(kx.Iterated(kx.EKF(parallel=True)), growth(), YS), call(ITERATED, growth(), YS), 1e-3)


@pytest.mark.long
def test_a_result_that_has_not_settled_is_flagged_and_has_no_likelihood():
    hasty = kx.Iterated(kx.EKF(), max_iterations=1)
    with pytest.warns(kx.FilterWarning, match="UNCONVERGED.*kx.Iterated"):
        terms = kx.log_likelihood(hasty, growth(), YS, per_step=True)
    assert terms.sum() == -np.inf and not np.isnan(terms).any()
    assert kx.run(hasty, growth(), YS).status[0] & kx.Status.UNCONVERGED


@pytest.mark.long
def test_the_gradient_is_that_of_the_settled_likelihood_and_stores_no_iterations():
    def compiled(most):
        def likelihood(rate):
            return kx.log_likelihood(kx.Iterated(kx.EKF(), max_iterations=most), growth(rate), YS)

        return jax.jit(jax.value_and_grad(likelihood)).lower(0.4).compile()

    usual, patient = compiled(20), compiled(2000)
    assert usual(0.4)[0] == pytest.approx(laplace(YS)[2], abs=0.01)
    assert usual(0.4)[1] == pytest.approx(float(usual(0.42)[0] - usual(0.38)[0]) / 0.04, rel=0.01)
    assert patient.memory_analysis().temp_size_in_bytes == usual.memory_analysis().temp_size_in_bytes


def test_a_linear_gaussian_model_gets_the_plain_filter():
    system, model = linear.vector()
    for call in (kx.run, kx.smooth):
        assert_same(call(ITERATED, model, system.readings()), call(kx.EKF(), model, system.readings()))


def test_only_gaussian_filters_can_be_iterated():
    with pytest.raises(TypeError, match=r"method must be kx.EKF\(\).*but got ParticleFilter"):
        kx.Iterated(kx.ParticleFilter(10))
    with pytest.raises(ValueError, match="max_iterations must be at least 1"):
        kx.Iterated(kx.EKF(), max_iterations=0)
    with pytest.raises(ValueError, match="needs a finite variance"):
        kx.run(ITERATED, growth(noise=kx.StudentT(1.0, 0.0, 1.0)), YS)


# From here on the state is linear, and the readings are not Gaussian.
def _itself(x, k, u):
    return x


def wandering(noise, measurement=_itself, start=1.0):
    return kx.Model(kx.Normal(std=start), lambda x, w, k, u: 0.9 * x + w, kx.Normal(std=0.4), measurement, noise)


def weighted_paths(log_density, start=1.0, count=1_000_000):
    """The smoothed mean and variance, the log-likelihood, and the effective sample size."""
    random = np.random.default_rng(0)
    x, paths = start * random.normal(size=count), []
    for _ in range(STEPS):
        paths.append(x := 0.9 * x + 0.4 * random.normal(size=count))
    logs = log_density(paths := np.column_stack(paths), random)
    weights = special.softmax(logs)
    mean = weights @ paths
    return mean, weights @ (paths - mean) ** 2, special.logsumexp(logs) - np.log(count), 1 / np.sum(weights**2)


WILD = np.array([3.5, 0.1, -0.4, np.nan, 0.3, 4.0, -0.1, 0.6, -3.0, 0.9])
COUNTS = np.array([0, 0, 5, 3, np.nan, 7, 2, 0, 0, 1])
GAUGE = np.array([-0.5, np.nan, 1.0, 1.4, np.nan, np.nan, 0.2, np.nan, -1.2, np.nan])
CHANCES, STDS = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([0.5, 3.0])


def _student(paths, random):
    return np.nansum(stats.t.logpdf(WILD - paths, 3, scale=0.5), 1)


def _drifting_student(paths, random):
    return _student(paths + random.multivariate_normal(np.zeros(STEPS), DRIFT, len(paths)), random)


def _regimes(paths, random):
    chances, total = np.array([0.75, 0.25]), 0
    for errors in (WILD - paths).T:
        chances = chances * np.nan_to_num(stats.norm.pdf(errors[:, None], 0, STDS), nan=1.0)
        total, chances = total + np.log(chances.sum(1)), chances / chances.sum(1, keepdims=True) @ CHANCES
    return total


def _counts_and_gauge(paths, random):
    read = ~np.isnan(GAUGE)
    gauge = stats.multivariate_normal(cov=16 * DRIFT[np.ix_(read, read)]).logpdf((GAUGE - paths)[:, read])
    return gauge + np.nansum(stats.poisson.logpmf(COUNTS, np.exp(paths)), 1)


DRIFT = linear.autoregressive([0.8], 0.04, STEPS)
STUDENT = kx.StudentT(3.0, 0.0, scale=0.5)
SENSORS = {
    "outliers": (wandering(STUDENT), WILD, _student),
    "outliers and drift": (
        wandering(kx.noise.Sum(STUDENT, kx.noise.AR(0.8, kx.Normal(std=0.2)))),
        WILD,
        _drifting_student,
    ),
    "regimes": (wandering(kx.noise.Switching(CHANCES, [kx.Normal(std=std) for std in STDS])), WILD, _regimes),
    "counts beside a gauge": (
        wandering(
            {
                "count": kx.noise.Reading(lambda x, k, u: kx.Poisson(jnp.exp(x))),
                "gauge": kx.noise.AR(0.8, kx.Normal(std=0.8)),
            },
            lambda x, k, u: {"count": x, "gauge": x},
        ),
        {"count": COUNTS, "gauge": GAUGE},
        _counts_and_gauge,
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("name", SENSORS)
def test_each_reading_is_weighed_given_all_the_others(name):
    model, ys, log_density = SENSORS[name]
    mean, variance, log_likelihood, ess = weighted_paths(log_density)
    smoothed = kx.smooth(BY_DENSITY, model, ys)
    error, plain = (
        max(errors_in_stds(own, mean, variance)) for own in (smoothed, kx.smooth(BY_DENSITY.method, model, ys))
    )
    # The method is an approximation, of which a tenth of a standard deviation is asked.
    assert error < min(0.1 + 4 / ess**0.5, plain) and ess > 1000 and smoothed.ok.all()
    assert smoothed.log_likelihood.sum() == pytest.approx(log_likelihood, abs=0.1 + 4 / ess**0.5)


@pytest.mark.long
def test_gradients_pass_through_the_weighing():
    def smoothed(scale):
        return kx.smooth(BY_DENSITY, wandering(kx.StudentT(3.0, 0.0, scale)), WILD).mean[0]

    both = jax.jit(jax.value_and_grad(smoothed))
    assert both(0.5)[1] == pytest.approx(float(both(0.52)[0] - both(0.48)[0]) / 0.04, rel=0.02)


def test_the_negative_part_of_a_matrix_has_a_derivative_where_eigenvalues_repeat():
    turn, tangent = stats.ortho_group.rvs(4, random_state=0), linalg.toeplitz([1.0, -2, 0.5, 3])
    matrix = turn * [-1.0, -1, 2, 2] @ turn.T
    exact = [(linalg.sqrtm(own @ own) - own) / 2 for own in (matrix - 1e-4 * tangent, matrix + 1e-4 * tangent)]
    np.testing.assert_allclose(
        jax.jvp(_negative_part, (matrix,), (tangent,))[1], (exact[1] - exact[0]) / 2e-4, atol=1e-4
    )


@pytest.mark.long
def test_vague_starts_sharp_sensors_and_small_units_keep_their_digits():
    """Two sensors read one number. Their errors are all but Gaussian, so the Kalman smoother has the answer."""
    trend, twice = np.array([[1.0, 1], [0, 1]]), np.array([[1.0, 0], [1, 0]])

    def model(start, unit, errors):
        found = linear.model_of(trend, twice, kx.Normal(jnp.zeros(2), std=0.2 * unit), errors)
        return eqx.tree_at(lambda own: own.initial, found, kx.Normal(jnp.zeros(2), std=start * unit))

    for start, std, unit in [(1e5, 1.0, 1.0), (1.0, 1e-3, 1.0), (1.0, 1.0, 1e-9)]:
        gaussian = kx.Normal(jnp.zeros(2), std=std * unit)
        ys = kx.simulate(model(1.0, unit, gaussian), 40, key=KEY).measurements.at[5:15].set(np.nan)
        exact = kx.smooth(kx.EKF(), model(start, unit, gaussian), ys)
        found = kx.smooth(BY_DENSITY, model(start, unit, kx.StudentT(3000.0, jnp.zeros(2), std * unit)), ys)
        assert np.max(np.abs([found.mean - exact.mean, found.std - exact.std]) / exact.std[None]) < 0.03
        assert found.log_likelihood.sum() == pytest.approx(float(exact.log_likelihood.sum()), abs=0.1)
