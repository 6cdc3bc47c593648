"""The update by a reading's density, against grids, dense sums and the Kalman filter."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import pytest
from scipy import special, stats

import kcqf_jax as kx
from benchmarks.drifting import SCALAR, Clipped, clipped_density
from benchmarks.exact import distance
from kcqf_jax.noise import AR, Reading, Sum, Switching

from .. import linear
from ..linear import KEY, assert_same

DENSITY = kx.EKF(update="density")
UNIT = kx.Normal(std=1.0)


def stay(x, w, k, u):
    return x + w


def itself(x, k, u):
    return x


def once(errors, prior=UNIT, read=itself):
    """The first row's posterior is then Bayes' rule for a Gaussian prior, whose moments the update must have."""
    return kx.Model(prior, stay, kx.Normal(jnp.zeros(prior.shape), std=0.0), read, errors, initial_is_measured=True)


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("name", SCALAR)
def test_it_follows_a_grid_filter(name):
    case = SCALAR[name]
    ys = np.array(kx.simulate(case.model(), 500, key=KEY).measurements)
    ys[100:103] = np.nan
    mean, std, total = case.exact(ys)
    diagnosis = kx.diagnose(DENSITY, case.model(), ys)
    assert distance(diagnosis.estimate, mean, std) < 0.05
    sampled = kx.diagnose(kx.ParticleFilter(2000), case.model(), ys[:100], key=KEY).residuals
    told = np.isfinite(sampled) & (ys[:100] != np.round(ys[:100]))  # a count's place is drawn at random
    np.testing.assert_allclose(diagnosis.residuals[:100][told], sampled[told], atol=0.25)
    assert diagnosis.channels[0].spread == pytest.approx(1, abs=4 / 1000**0.5)
    assert diagnosis.estimate.log_likelihood.sum() == pytest.approx(total, abs=1)
    assert distance(kx.smooth(DENSITY, case.model(), ys), *case.exact(ys, smoothed=True)[:2]) < 0.1


def two_bumps(centre, scale):
    parts = [kx.Normal(centre, std=scale), kx.Laplace(centre + 20 * scale, 2 * scale)]
    return kx.Mixture([0.7, 0.3], parts)


def two_bumps_density(y, x, s):
    return 0.7 * stats.norm.pdf(y, x, s) + 0.3 * stats.laplace.pdf(y, x + 20 * s, 2 * s)


# Each law about a centre and with a scale, and its density of y given the state.
LAWS = {
    "Student-t": (lambda c, s: kx.StudentT(3.0, c, s), lambda y, x, s: stats.t.pdf(y, 3, x, s)),
    "Cauchy": (lambda c, s: kx.StudentT(1.0, c, s), stats.cauchy.pdf),
    "Laplace": (kx.Laplace, stats.laplace.pdf),
    "uniform": (lambda c, s: kx.Uniform(c - s, c + s), lambda y, x, s: stats.uniform.pdf(y, x - s, 2 * s)),
    "mixture": (two_bumps, two_bumps_density),
    "NumPyro": (nd.Gumbel, stats.gumbel_r.pdf),
    "censored": (Clipped, clipped_density),
}
SCALES, READINGS = [1e-3, 0.03, 1.0, 1e3], [-2.2, 0.0, 0.37, 4.5]


def by_dense_sums(density, y, scale):
    near = y + scale * np.sinh(np.linspace(-9, 9, 200_001))
    x = np.union1d(np.linspace(-9, 9, 200_001), near[abs(near) < 9])
    with np.errstate(over="ignore"):
        weights = stats.norm.pdf(x) * density(y, x, scale) * np.gradient(x)
    mean = np.average(x, weights=weights)
    return mean, np.average((x - mean) ** 2, weights=weights) ** 0.5, np.log(weights.sum())


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize(
    "name, how",
    [(name, "added") for name in LAWS if name != "censored"]
    + [(name, "own law") for name in LAWS if name != "Student-t"],  # Cauchy's law is one of those
)
def test_a_sensor_may_be_a_thousand_times_sharper_or_wider(name, how):
    law, density = LAWS[name]

    def update(scale, y):
        errors = law(0.0, scale) if how == "added" else Reading(lambda x, k, u: law(x, scale))
        return kx.run(DENSITY, once(errors), y[None])[0]

    cases = [(s, y * max(s / 10, 1)) for s in SCALES for y in READINGS if y >= 0 or name != "censored"]
    ours = jax.jit(jax.vmap(update))(*jnp.array(cases).T)
    mean, std, total = np.transpose([by_dense_sums(density, y, scale) for scale, y in cases])
    np.testing.assert_array_less(np.abs([ours.mean - mean, ours.std - std]) / std, 0.03)
    np.testing.assert_allclose(ours.log_likelihood, total, atol=0.03)
    assert not (ours.status & ~int(kx.Status.SURPRISED | kx.Status.COARSE)).any()


def test_a_reading_far_beyond_light_tails_is_followed_and_beyond_heavy_ones_ignored():
    """Far from a Laplace reading the log-likelihood is a straight line, which moves a unit Gaussian by its slope."""
    followed = kx.run(DENSITY, once(kx.Laplace(0.0, 0.05)), [60.0])[0]
    np.testing.assert_allclose([followed.mean, followed.std], [20, 1], atol=0.01)
    ignored = kx.run(DENSITY, once(kx.StudentT(1.0, 0.0, 0.05)), [1e6])[0]
    np.testing.assert_allclose([ignored.mean, ignored.std], [0, 1], atol=0.01)


@pytest.mark.long_except("EKF")
@pytest.mark.parametrize("name", ["EKF", "UKF"])
def test_gaussian_noise_gives_the_kalman_filter(name):
    """Also where a mixture hides that it is Gaussian, so that the channels are weighed one by one."""
    system, model = linear.vector()
    ys, plain, method = system.readings(gaps=0.2), getattr(kx, name)(), getattr(kx, name)(update="density")
    assert_same(kx.run(method, model, ys), kx.run(plain, model, ys), 1e-7)
    hidden = system.model(model.process_noise, kx.Mixture([1, 2], [model.measurement_noise.distribution] * 2))
    assert_same(kx.run(method, hidden, ys), kx.run(plain, model, ys))
    assert_same(kx.smooth(method, hidden, ys), kx.smooth(plain, model, ys))


@pytest.mark.parametrize("channels", [2, pytest.param(40, marks=pytest.mark.long)])
@pytest.mark.parametrize("how", ["in a sum", pytest.param("own law", marks=pytest.mark.long)])
def test_channels_and_memory_by_quadrature(how, channels):
    """Student's t with very many degrees of freedom is Gaussian, so exact conditioning applies."""
    sensors, nearly = np.random.default_rng(0).normal(size=(channels, 2)), lambda c: kx.StudentT(1e6, c, 0.7)
    cov, errors = linear.white(0.49 * np.eye(channels), 12), Reading(lambda x, k, u: nearly(x))
    if how == "in a sum" and channels == 2:
        cov += np.kron(linear.autoregressive([0.8], 0.25, 12), np.eye(channels))
        errors = Sum(AR([0.8], kx.Normal(jnp.zeros(channels), std=0.5)), kx.Independent(nearly(0.0), channels))
    elif how == "in a sum":
        errors = kx.Independent(nearly(0.0), channels)
    system = linear.Linear(linear.A2, sensors, linear.white(linear.Q2, 12), cov)
    model, ys = system.model(kx.Normal(jnp.zeros(2), cov=linear.Q2), errors), system.readings(gaps=0.2)
    for call, given in ((kx.run, linear.everything_so_far), (kx.smooth, linear.everything)):
        estimate, (mean, cov) = call(kx.UKF(update="density"), model, ys), system.condition(ys, given(ys))
        np.testing.assert_allclose(estimate.mean, mean, atol=2e-3)
        np.testing.assert_allclose(estimate.cov, cov, atol=2e-3)
    assert estimate.log_likelihood.sum() == pytest.approx(system.log_density(ys, linear.everything(ys)[0]), abs=0.02)


def on_a_plane(log_likelihood):
    """The moments of a unit Gaussian in two dimensions, given a likelihood, and the log of its mean."""
    points = np.reshape(np.meshgrid(*[np.linspace(-6, 6, 1201)] * 2), (2, -1))
    logs = stats.norm.logpdf(points).sum(0) + log_likelihood(*points) + 2 * np.log(0.01)
    weights = special.softmax(logs)
    return points @ weights, np.cov(points, aweights=weights, bias=True), special.logsumexp(logs)


PLANE = kx.Normal(jnp.zeros(2), std=1.0)
IN_A_PLANE = {
    "one outlier for both": (
        lambda: once(kx.Mixture([0.9, 0.1], [kx.Normal([0.0, 0.0], std=0.2), kx.Normal([0.0, 0.0], std=3.0)]), PLANE),
        [2.0, -1.5],
        lambda a, b: np.log(
            sum(p * stats.norm.pdf(2, a, s) * stats.norm.pdf(-1.5, b, s) for p, s in ((0.9, 0.2), (0.1, 3)))
        ),
    ),
    "a count": (
        lambda: once(Reading(lambda rate, k, u: kx.Poisson(rate)), PLANE, lambda x, k, u: jnp.exp(x[0] - 0.5 * x[1])),
        7.0,
        lambda a, b: stats.poisson.logpmf(7, np.exp(a - 0.5 * b)),
    ),
    "only a spread": (
        lambda: once(Reading(lambda p, k, u: kx.Normal(std=jnp.exp(p))), PLANE, lambda x, k, u: x[0] + x[1]),
        0.05,
        lambda a, b: stats.norm.logpdf(0.05, 0, np.exp(a + b)),
    ),
    "a mean and a spread": (
        lambda: once(Reading(lambda x, k, u: kx.Normal(x[0], std=jnp.exp(0.5 * x[1]))), PLANE),
        3.0,
        lambda a, b: stats.norm.logpdf(3, a, np.exp(0.5 * b)),
    ),
    "named channels": (
        lambda: once(
            {"a": kx.Laplace(0.0, 0.3), "b": kx.Normal(std=0.5)}, PLANE, lambda x, k, u: {"a": x[0], "b": x[1]}
        ),
        [1.0, -1.0],
        lambda a, b: stats.laplace.logpdf(1, a, 0.3) + stats.norm.logpdf(-1, b, 0.5),
    ),
}


@pytest.mark.long_except("a mean and a spread")
@pytest.mark.parametrize("name", IN_A_PLANE)
def test_two_states_against_a_grid(name):
    model, y, log_likelihood = IN_A_PLANE[name]
    estimate = kx.run(DENSITY, model(), [y])[0]
    for ours, exact in zip(
        (estimate.mean, estimate.cov, estimate.log_likelihood), on_a_plane(log_likelihood), strict=True
    ):
        np.testing.assert_allclose(ours, exact, atol=0.01)
    assert estimate.ok


def test_a_sharp_sensor_under_a_diffuse_prior_leaves_the_other_state_alone():
    errors = kx.Mixture([1, 1], [kx.Normal(std=1e-3)] * 2)
    prior = kx.Normal(jnp.zeros(2), cov=1e8 * np.array([[1, 0.6], [0.6, 1]]))
    estimate = kx.run(DENSITY, once(errors, prior, lambda x, k, u: x[1]), [1.0, 1.0])
    np.testing.assert_allclose(estimate.std, [[8e3, 1e-3], [8e3, 1e-3 / 2**0.5]], rtol=1e-3)


@pytest.mark.long
def test_an_angle_is_weighed_round_the_circle():
    model = kx.Model(
        kx.Normal(3.0, std=0.3), stay, kx.Normal(std=0.0), itself, kx.Wrapped(kx.Laplace(0.0, 0.1)), angles=[0]
    )
    mean, std, _ = by_dense_sums(stats.laplace.pdf, (2 * np.pi - 6) / 0.3, 1 / 3)
    estimate = kx.run(DENSITY, model, [-3.0])[0]
    np.testing.assert_allclose([estimate.mean, estimate.std], [3 + 0.3 * mean - 2 * np.pi, 0.3 * std], atol=0.003)


@pytest.mark.long
def test_a_censored_law_of_numpyros_gives_no_flag_and_fair_residuals():
    errors = Reading(lambda x, k, u: nd.RightCensoredDistribution(nd.Normal(x, 0.5), u))
    estimate = kx.run(DENSITY, once(errors), [0.4], inputs=np.array([True]))[0]
    mean, std, _ = by_dense_sums(lambda y, x, s: stats.norm.sf(y, x, s), 0.4, 0.5)
    np.testing.assert_allclose([estimate.mean, estimate.std], [mean, std], atol=0.005)
    assert estimate.ok


def heavy(params):
    step, scale, offset = params
    return kx.Model(kx.Normal(std=1.0), stay, kx.Normal(std=step), itself, kx.StudentT(3.0, offset, scale))


def boxed(params):
    step, scale, offset = params
    return kx.Model(kx.Normal(std=1.0), stay, kx.Normal(std=step), itself, kx.Uniform(offset - scale, offset + scale))


def counted(params):
    step, scale, offset = params
    counts = Reading(lambda x, k, u: kx.Poisson(jnp.exp(offset + scale * x)))
    return kx.Model(kx.Normal(jnp.zeros(2), std=1.0), stay, kx.Normal(jnp.zeros(2), std=step), itself, counts)


def reflected(params):
    step, scale, offset = params
    stays = jnp.array([[1 - offset, offset], [0.2, 0.8]])
    errors = Switching(stays, [kx.Normal(std=scale), kx.Normal(3.0, std=2.0)], size=2)
    return kx.Model(
        kx.Normal(jnp.zeros(2), std=1.0),
        stay,
        kx.Normal(jnp.zeros(2), std=step),
        itself,
        Sum(errors, AR([0.5], kx.Normal(jnp.zeros(2), std=1.0))),
    )


@pytest.mark.long
@pytest.mark.parametrize("build, scale", [(heavy, 1e-3), (heavy, 300), (boxed, 0.3), (counted, 0.5), (reflected, 0.5)])
def test_gradients_in_float32_match_differences_in_float64(build, scale):
    point = np.array([0.4, scale, 0.1])
    ys = np.array(kx.simulate(build(point), 20, key=KEY).measurements, float)
    ys[5] = np.nan
    score = lambda params: kx.log_likelihood(DENSITY, build(params), ys)
    gradient = jax.jit(jax.grad(score))(jnp.asarray(point))
    with jax.enable_x64():
        steps = 0.03 * np.diag(point)
        values = jax.jit(jax.vmap(score))(np.concatenate([point + steps, point - steps]))
        differences = np.subtract(*np.split(np.asarray(values), 2)) / 0.06
    np.testing.assert_allclose(gradient * point, differences, rtol=0.03, atol=0.03)


@pytest.mark.long
def test_steps_and_batches_repeat_a_run():
    model = reflected([0.4, 0.5, 0.1])
    runs = np.array(kx.simulate(model, 15, runs=3, key=KEY).measurements)
    runs[1, 4, 0] = np.nan
    estimate, state = kx.run(DENSITY, model, runs[1]), kx.start(DENSITY, model)
    assert_same(kx.run_batch(DENSITY, model, runs)[1], estimate)
    for row, y in enumerate(runs[1]):
        state, latest = kx.step(DENSITY, model, state, y)
        assert_same(latest, estimate[row])


def test_the_default_names_this_setting_where_it_is_misled():
    model, ys = heavy([0.3, 1.0, 0.0]), np.where(np.arange(40) == 20, 50.0, 0.0)
    with pytest.warns(kx.FilterWarning, match='MISLED.*update="density"'):
        kx.run(kx.EKF(), model, ys)
    estimate = kx.run(DENSITY, model, ys)
    assert abs(estimate.mean).max() < 0.05 and estimate.ok.all()
    with pytest.raises(ValueError, match='finite variance.*update="density"'):
        kx.run(kx.EKF(), once(kx.StudentT(1.0, 0.0, 1.0)), [0.0])


@pytest.mark.long
def test_what_cannot_be_integrated_or_cannot_happen_is_flagged():
    class Comb:
        def __init__(self, x):
            self.x = x

        def sample(self, key):
            return self.x

        def log_prob(self, y):
            return 30 * jnp.cos(200 * (y - self.x))

    assert kx.run(DENSITY, once(Reading(lambda x, k, u: Comb(x))), [0.3]).status[0] & kx.Status.UNCONVERGED
    estimate = kx.run(DENSITY, once(Reading(lambda x, k, u: kx.Poisson(jnp.exp(x)))), [-1.0])[0]
    assert estimate.status & kx.Status.IMPOSSIBLE and (estimate.mean, estimate.std) == (0, 1)


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match='update must be "moments" or "density", but got \'exact\''):
        kx.UKF(update="exact")
    with pytest.raises(ValueError, match="parallel must be False"):
        kx.EKF(update="density", parallel=True)
    with pytest.raises(ValueError, match="depend on each other"):
        kx.run(DENSITY, once(nd.MultivariateStudentT(4.0, jnp.zeros(2), jnp.eye(2)), PLANE), [[0.0, 0.0]])


def on_a_line(log_likelihood, prior_std=1.0):
    x = prior_std * np.linspace(-8, 8, 160_001)
    logs = stats.norm.logpdf(x, 0, prior_std) + log_likelihood(x[:, None]).sum(1) + np.log(x[1] - x[0])
    mean = special.softmax(logs) @ x
    return mean, (special.softmax(logs) @ (x - mean) ** 2) ** 0.5, special.logsumexp(logs)


@pytest.mark.long_except("17-in measurement")
@pytest.mark.parametrize("exp", ["in measurement", "in the law"])
@pytest.mark.parametrize("channels", [2, 3, 16, 17])
def test_many_counts_give_one_answer_wherever_their_rate_is_computed(channels, exp):
    inner, outer = (jnp.exp, jnp.asarray) if exp == "in measurement" else (jnp.asarray, jnp.exp)
    model = once(Reading(lambda p, k, u: kx.Poisson(outer(p))), UNIT, lambda x, k, u: jnp.full(channels, inner(x)))
    estimate = kx.run(DENSITY, model, np.full((1, channels), 12.0))[0]
    mean, std, total = on_a_line(lambda x: channels * stats.poisson.logpmf(12, np.exp(x)))
    np.testing.assert_allclose([estimate.mean, estimate.std], [mean, std], atol=0.05 * std)
    assert estimate.log_likelihood == pytest.approx(total, abs=0.05)


SHARED_SPREAD = {
    "Reading": Reading(lambda x, k, u: kx.Normal(jnp.full(2, x[0]), var=jnp.exp(x[1]))),
    "an error": lambda x, k, u: kx.Normal(x[0] - x, var=jnp.exp(x[1])),
}


@pytest.mark.long
@pytest.mark.parametrize("name", SHARED_SPREAD)
def test_a_law_may_use_another_channels_entry_of_the_prediction(name):
    """The channels are weighed in turn, with a Gaussian between them, which costs a tenth of a standard deviation."""
    estimate = kx.run(DENSITY, once(SHARED_SPREAD[name], PLANE), [[-2.5, 2.5]])[0]
    mean, cov, _ = on_a_plane(lambda a, b: sum(stats.norm.logpdf(y, a, np.exp(b / 2)) for y in (-2.5, 2.5)))
    np.testing.assert_allclose([estimate.mean[1], estimate.std[1]], [mean[1], cov[1, 1] ** 0.5], atol=0.06)


@pytest.mark.long
def test_a_law_that_depends_on_three_numbers_is_flagged():
    errors = Reading(lambda x, k, u: kx.Mixture([1, 1], [kx.Normal(x[0], std=1.0), kx.Normal(x[1], std=jnp.exp(x[2]))]))
    estimate = kx.run(DENSITY, once(errors, kx.Normal(jnp.array([0.0, 0.0, 0.0]), std=1.0)), [3.0])
    assert estimate.status[0] & kx.Status.UNCONVERGED


ONE_OUTLIER, WIDE = np.array([11.3, -23.4, -25.2, -25.9, -23.9, -24.1]), kx.Normal(std=10.0)
SIX_ERRORS = {
    "Cauchy": (kx.Independent(kx.StudentT(1.0, 0.0, 1.0), 6), stats.cauchy.logpdf),
    "own law": (Reading(lambda x, k, u: kx.StudentT(1.0, x, 1.0)), stats.cauchy.logpdf),
    "Laplace": (kx.Laplace(jnp.zeros(6), 1.0), stats.laplace.logpdf),
    "Switching": (
        Switching([[0.9, 0.1], [0.9, 0.1]], [UNIT, kx.Normal(std=30.0)], size=6),
        lambda y, x: np.log(0.9 * stats.norm.pdf(y, x) + 0.1 * stats.norm.pdf(y, x, 30)),
    ),
}


@pytest.mark.long_except("Cauchy")
@pytest.mark.parametrize("name", SIX_ERRORS)
def test_an_outlier_may_come_in_any_channel(name):
    (errors, log_density), orders = SIX_ERRORS[name], np.array(list(itertools.permutations(range(6))))[::7]
    estimates = kx.run_batch(DENSITY, once(errors, WIDE, lambda x, k, u: jnp.full(6, x)), ONE_OUTLIER[orders][:, None])
    mean, std, total = on_a_line(lambda x: log_density(ONE_OUTLIER, x), 10.0)
    np.testing.assert_array_less(np.abs([estimates.mean - mean, estimates.std - std]), 0.1 * std)
    np.testing.assert_allclose(estimates.log_likelihood, total, atol=0.1)
    assert not (estimates.status & kx.Status.UNCONVERGED).any()


@pytest.mark.long
def test_an_outlier_among_the_sensors_of_a_plane_and_the_regime_that_it_leaves():
    sensors = np.array([[np.cos(angle), np.sin(angle)] for angle in np.arange(7) * np.pi / 7])
    errors = Switching([[0.9, 0.1], [0.1, 0.9]], [kx.Normal(std=0.05), kx.Normal(std=3.0)], size=7)
    y = sensors @ [1.0, -0.5] + np.append(-2.0, 0.05 * np.random.default_rng(0).normal(size=6))
    model = once(errors, PLANE, lambda x, k, u: sensors @ x)
    state, estimate = kx.step(DENSITY, model, kx.start(DENSITY, model), y)

    def log_likelihood(a, b):
        misfits = y[:, None] - sensors @ np.stack([a, b])
        return np.log(stats.norm.pdf(misfits, 0, 0.05) + stats.norm.pdf(misfits, 0, 3)).sum(0)

    mean, cov, _ = on_a_plane(log_likelihood)
    np.testing.assert_allclose([estimate.mean, estimate.std], [mean, np.diag(cov) ** 0.5], atol=0.005)
    assert (np.ravel(state.carry.regimes[0][1]) > 0.5).tolist() == [True] + [False] * 6


@pytest.mark.long
@pytest.mark.parametrize("how", ["two channels", "named channels"])
def test_readings_that_no_order_can_settle_are_flagged(how):
    errors = kx.Mixture([0.9, 0.1], [kx.Normal(std=0.3), kx.Normal(std=30.0)])
    model = once(kx.Independent(errors, 2), WIDE, lambda x, k, u: jnp.full(2, x))
    ys = np.array([[5.0, -5.0], [5.0, 5.1], [5.0, 70.0]])  # the prior rules out the last reading
    if how == "named channels":
        model = once(dict.fromkeys("abc", errors), WIDE, lambda x, k, u: dict.fromkeys("abc", x))
        ys = np.array([[5.0, -5.0, -5.1], [-5.0, -5.1, 5.0], [5.0, 5.1, 4.9]])
    flagged = kx.run_batch(DENSITY, model, ys[:, None]).status[:, 0] & kx.Status.UNCONVERGED
    assert (flagged != 0).tolist() == [True, False, False]


@pytest.mark.long
@pytest.mark.parametrize("how", ["added", "own law"])
def test_the_second_derivative_at_a_kink(how):
    ys, scales = np.array([0.7, 1.5, -0.4]), np.array([0.05, 0.5, 1.5, 30, 500])

    def score(p, scale):
        errors = kx.Laplace(0.0, scale) if how == "added" else Reading(lambda x, k, u: kx.Laplace(x, scale))
        return kx.log_likelihood(DENSITY, kx.Model(0.0, lambda x, w, k, u: p + w, UNIT, itself, errors), ys)

    def exact(p, scale):
        """The convolution of a normal with a Laplace law."""
        sides = [side * (ys - p) / scale + stats.norm.logcdf(-side * (ys - p) - 1 / scale) for side in (1, -1)]
        return np.logaddexp(*sides).sum()

    ours = jax.jit(jax.vmap(jax.hessian(score), (None, 0)))(0.2, scales)
    wanted = [(exact(0.21, scale) - 2 * exact(0.2, scale) + exact(0.19, scale)) / 1e-4 for scale in scales]
    np.testing.assert_allclose(ours, wanted, rtol=0.01)


@pytest.mark.long
def test_the_gradient_through_both_sweeps():
    ys = np.array([ONE_OUTLIER, ONE_OUTLIER[::-1] + 1, [np.nan, *ONE_OUTLIER[1:]]])

    def score(p):
        errors = kx.Independent(kx.StudentT(3.0, 0.0, p[0]), 6)
        return kx.log_likelihood(
            DENSITY, kx.Model(WIDE, stay, kx.Normal(std=p[1]), lambda x, k, u: p[2] * x + jnp.zeros(6), errors), ys
        )

    point, steps = np.array([1.0, 2.0, 1.1]), 0.02 * np.eye(3)
    above, below = np.split(jax.jit(jax.vmap(score))(np.concatenate([point + steps, point - steps])), 2)
    np.testing.assert_allclose(jax.jit(jax.grad(score))(point), (above - below) / 0.04, rtol=0.02, atol=0.02)
