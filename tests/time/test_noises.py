"""The noises in time, against their kernels."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import kcqf_jax as kx
from kcqf_jax.noise import Flicker, GaussianProcess, Matern, OrnsteinUhlenbeck, Oscillator, RandomWalk, Sum

from . import dense
from .dense import KEY, TIMES


def _squared_exponential(s, t):
    return 0.64 * jnp.exp(-((s - t) ** 2))


NOISES = {
    "exponential": (OrnsteinUhlenbeck(1.5, std=0.8), dense.exponential(1.5, 0.8)),
    "matern 1/2": (Matern(0.5, 1.5, std=0.8), dense.matern(0.5, 1.5, 0.8)),
    "matern 3/2": (Matern(1.5, 1.5, std=0.8), dense.matern(1.5, 1.5, 0.8)),
    "matern 5/2": (Matern(2.5, 1.5, std=0.8), dense.matern(2.5, 1.5, 0.8)),
    "ringing": (Oscillator(1.5, 4.0, std=0.8), dense.oscillator(1.5, 4.0, 0.8)),
    "critical": (Oscillator(1.5, 0.5, std=0.8), dense.oscillator(1.5, 0.5, 0.8)),
    "creeping": (Oscillator(1.5, 0.1, std=0.8), dense.oscillator(1.5, 0.1, 0.8)),
    "walk": (RandomWalk(std=0.8), dense.walk(0.8)),
    "flicker": (Flicker(0.7, 0.05, 30.0, std=0.8), dense.flicker(0.7, 0.05, 30.0, 0.8)),
    "kernel": (GaussianProcess(_squared_exponential, timed=True), lambda s, t: 0.64 * np.exp(-(dense.lags(s, t) ** 2))),
}


@pytest.mark.long_except("exponential")
@pytest.mark.parametrize("name", NOISES)
def test_the_kalman_filter_is_exact_at_unix_times(name):
    noise, kernel = NOISES[name]
    model, errors = dense.relaxing(Sum(noise, kx.Normal(std=0.5))), dense.plus(kernel, dense.white(0.5))
    ys, method = dense.readings(errors), kx.EKF(n_keys=9 if name == "kernel" else None)
    estimate = kx.run(method, model, ys, times=TIMES + 1.7e9)
    dense.assert_exact(estimate, *dense.filtered(ys, errors))
    assert estimate.log_likelihood.sum() == pytest.approx(dense.log_likelihood(ys, errors), abs=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("name", ["matern 5/2", "ringing", "walk", "flicker", "kernel"])
def test_draws_have_the_kernel(name):
    noise, kernel = NOISES[name]
    model, runs = kx.Model(0.0, lambda x, w, k, u: w, noise, dense.itself, noise), 20_000
    truth, cov = kx.simulate(model, times=TIMES, runs=runs, key=KEY), kernel(TIMES, TIMES)
    error = np.sqrt((cov**2 + np.outer(np.diag(cov), np.diag(cov))) / runs)
    for values in (truth.states, truth.measurements - truth.states):
        assert (np.abs(values.T @ values / runs - cov) <= 5 * error + 1e-5).all()


def _exactly(rates, drive, interval):
    """What an interval carries and adds, for a stationary linear equation, in 80 digits."""
    with mpmath.workdps(80):
        F, size = mpmath.matrix(rates), len(rates)
        lyapunov = mpmath.matrix(np.kron(np.array(rates, object), np.eye(size)) + np.kron(np.eye(size), rates))
        flat = mpmath.lu_solve(lyapunov, mpmath.matrix((-np.outer(drive, drive)).ravel()))
        stationary = mpmath.matrix([[flat[i * size + j] for j in range(size)] for i in range(size)])
        carry = mpmath.expm(F * mpmath.mpf(float(interval)))
        return (np.array(own.tolist(), float) for own in (carry, stationary - carry * stationary * carry.T))


def _chain(size):
    return (np.eye(size, k=-1) - np.eye(size)).tolist(), np.eye(size)[0]


def _swing(quality):
    return Oscillator(2 * np.pi, quality), [[0, 1], [-1, -1 / quality]], [0, (2 / quality) ** 0.5]


@pytest.mark.long_except("matern 5/2")
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("noise", "rates", "drive"),
    [
        pytest.param(OrnsteinUhlenbeck(1.0), [[-1]], [2**0.5], id="exponential"),
        pytest.param(Matern(1.5, 3**0.5), *_chain(2), id="matern 3/2"),
        pytest.param(Matern(2.5, 5**0.5), *_chain(3), id="matern 5/2"),
        *(pytest.param(*_swing(q), id=f"quality {q}") for q in (0.001, 0.3, 0.34, 0.4999, 0.5, 0.5001, 2.0, 30.0)),
    ],
)
def test_intervals_from_a_millionth_to_a_million_timescales_keep_their_digits(noise, rates, drive):
    intervals = np.append(0, np.geomspace(1e-6, 1e6, 49)).astype(np.float32)
    (carries, roots), slopes = _over(noise, intervals)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes)) and not roots[0].any()
    for interval, carry, root in zip(intervals[1:], carries[1:], np.asarray(roots[1:], float), strict=True):
        wanted, added = _exactly(rates, drive, interval)
        np.testing.assert_allclose(carry, wanted, atol=2e-5)
        scale = np.sqrt(np.outer(np.diag(added), np.diag(added)))
        np.testing.assert_allclose(root @ root.T / scale, added / scale, atol=1e-4)


@jax.jit
def _over(noise, intervals):
    def both(noise):
        return jax.vmap(lambda interval: (noise._carry(interval), noise._drive(interval)))(intervals)

    return both(noise), jax.grad(lambda noise: sum(part.sum() for part in both(noise)))(noise)


@pytest.mark.parametrize(("ratio", "terms"), [(5e3, 16), (1.9e7, 16), (1e12, 27)])
@pytest.mark.parametrize("index", [0.0, 1.0, 2.0])
def test_flicker_has_its_spectrum_to_a_percent(index, ratio, terms):
    noise, log_rates = Flicker(index, 1.0, ratio, terms=terms), np.linspace(-np.log(ratio), 0, 20_001)
    frequencies = np.geomspace(0.01 / ratio, 100, 200)[:, None]
    rates, variances = np.asarray(noise._rates(), float), np.asarray(noise._output(), float) ** 2
    weights = np.exp((1 - index) * log_rates)
    exact = np.trapezoid(weights * np.exp(log_rates) / (np.exp(2 * log_rates) + frequencies**2)) / np.trapezoid(weights)
    np.testing.assert_allclose((variances * rates / (rates**2 + frequencies**2)).sum(1), exact, rtol=0.01)


SAMPLING = {
    "KCQF": kx.KCQF(2**15, n_keys=len(TIMES)),
    "CellKCQF": kx.CellKCQF(2**15, 256),
    "ParticleFilter": kx.ParticleFilter(2**14),
    "guided": kx.ParticleFilter(2**14, proposal="linearised"),
    "PGM": kx.PGM(2**14, 1),
    "EnKF": kx.EnKF(2**10),
}
OTHERS = {"UKF": kx.UKF(), "parallel": kx.EKF(parallel=True), "density": kx.CKF(update="density")}


def _assert_near(estimate, mean, variance, slack):
    """Within five standard errors. Resampling, and the sums over rows, make those up to twice what the ESS says."""
    error = slack + (0 if estimate.ess is None else 10 / np.sqrt(estimate.ess))
    assert (np.abs(estimate.mean - mean) <= error * np.sqrt(variance)).all()
    assert (np.abs(estimate.cov - variance) <= error * 2**0.5 * variance).all()


def _driven(x, w, when, u):
    return w


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("name", SAMPLING | OTHERS)
def test_every_filter_takes_them_as_both_noises(name):
    """The state is the process noise itself. A second channel has errors that are not white at all."""
    times, state = TIMES[TIMES[4] != TIMES], dense.matern(1.5, 2.0, 1.0)
    errors = dense.exponential(0.4, 0.8)
    model = kx.Model(0.0, _driven, Matern(1.5, 2.0), dense.itself, OrnsteinUhlenbeck(0.4, std=0.8))
    ys = dense.readings(errors, times, state)
    estimate = kx.run((SAMPLING | OTHERS)[name], model, ys, times=times, key=KEY)
    slack = {"CellKCQF": 0.1, "EnKF": 10 / 2**5}.get(name, 1e-4)
    _assert_near(estimate, *dense.filtered(ys, errors, times, state), slack)


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("method", [kx.EKF(), kx.KCQF(2**14, n_keys=4), kx.CellKCQF(2**14, 128)], ids=type)
def test_a_sensor_that_hardly_changes_between_rows_keeps_its_digits(method):
    """Over a millionth of the timescale, the noise changes by as much as the state is wide."""
    times, errors = TIMES[:4] * 1e-6, dense.exponential(1.0, 1000.0)
    model = kx.Model(0.0, _driven, kx.Normal(std=1.0), dense.itself, OrnsteinUhlenbeck(1.0, std=1000.0))
    ys = dense.readings(errors, times, dense.white(1.0))
    estimate = kx.run(method, model, ys, times=times, key=KEY)
    assert estimate.ok.all()
    _assert_near(estimate, *dense.filtered(ys, errors, times, dense.white(1.0)), 0.02)


@pytest.mark.long
def test_each_channel_has_its_own_parameters():
    timescales, stds = [1.5, 0.2], [0.8, 0.3]
    noise = Sum(Matern(1.5, timescales, std=stds), kx.Normal(std=[0.5, 0.5]))
    model = kx.Model(0.0, _driven, kx.Normal(std=0.0), lambda x, k, u: jnp.stack([x, x]), noise)
    kernels = [dense.plus(dense.matern(1.5, *own), dense.white(0.5)) for own in zip(timescales, stds, strict=True)]
    ys = np.stack([dense.readings(kernel) for kernel in kernels], 1)
    exact = sum(dense.log_likelihood(y, own, state=dense.white(0.0)) for y, own in zip(ys.T, kernels, strict=True))
    for method in (kx.EKF(), kx.KCQF(32, n_keys="all"), kx.EnKF(8)):
        assert kx.log_likelihood(method, model, ys, times=TIMES, key=KEY) == pytest.approx(exact, abs=2e-3)


def test_gradients_reach_the_timescales_through_equal_stamps():
    ys = dense.readings(dense.drifting()[1])

    def ours(timescales):
        return kx.log_likelihood(
            kx.EKF(), dense.relaxing(dense.drifting(timescales[0])[0], timescales[1]), ys, times=TIMES
        )

    def exact(of_sensor, of_state):
        errors = dense.plus(dense.exponential(of_sensor, 0.8), dense.white(0.5))
        return dense.log_likelihood(ys, errors, state=dense.exponential(of_state, 1.0))

    slopes = [(exact(*(np.array([1.5, 2]) + h)) - exact(*(np.array([1.5, 2]) - h))) / 2e-5 for h in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(jax.jit(jax.grad(ours))(jnp.array([1.5, 2.0])), slopes, rtol=1e-3)


def _known_curve(noise, p):
    level, process_std, white_std = p
    sensor = Sum(lambda predicted, k, u: kx.Normal(std=white_std), noise)
    return kx.Model(level, lambda x, w, k, u: x + w, kx.Normal(std=process_std), dense.itself, sensor)


@pytest.mark.long
@pytest.mark.parametrize("names", [["flicker"], ["ringing", "walk"]], ids=" + ".join)
def test_the_likelihood_is_right_whether_or_not_the_state_is_known(names):
    """Under `jit` a known state takes a quicker way, unless the white term is too small for that."""
    noise, kernel = kx.noise.Bias(0.3), dense.plus(lambda s, t: 0.09, *(NOISES[name][1] for name in names))
    for name in names:
        noise = Sum(noise, NOISES[name][0])
    ours = jax.jit(
        jax.value_and_grad(lambda p, ys: kx.log_likelihood(kx.EKF(), _known_curve(noise, p), ys, times=TIMES))
    )

    def exact(level, process_std, white_std):
        cov = (
            kernel(TIMES, TIMES) + white_std**2 * np.eye(10) + process_std**2 * (np.minimum(*np.indices((10, 10))) + 1)
        )
        return stats.multivariate_normal(np.full(9, level), cov[np.ix_(read, read)]).logpdf(ys[read])

    read = np.arange(10) != 1
    for p in np.array([[0.2, 0, 0.5], [0.2, 0.3, 0.5], [0.2, 0, 3e-4]]):
        ys = np.where(read, np.float32(dense.readings(dense.white(p[2]), state=kernel)), np.nan)
        value, slopes = ours(jnp.asarray(p), ys)
        assert value == pytest.approx(exact(*p), abs=2e-3)
        assert slopes[0] == pytest.approx((exact(*p + [0.01, 0, 0]) - exact(*p - [0.01, 0, 0])) / 0.02, rel=2e-3)


@pytest.mark.long
def test_the_gradient_for_a_known_state_does_not_depend_on_the_units():
    @jax.jit
    @jax.grad
    def slope(scale, unit):
        model = _known_curve(kx.noise.OrnsteinUhlenbeck(std=scale * unit, timescale=2.0), (0.0, 0.0, scale * unit))
        return kx.log_likelihood(kx.EKF(), model, unit * np.cos(TIMES), times=TIMES)

    np.testing.assert_allclose([slope(0.8, 2.0**-40), slope(0.8, 2.0**40)], slope(0.8, 1.0), rtol=1e-3)


@pytest.mark.parametrize(
    ("noise", "cure"),
    [(kx.noise.AR([0.5], kx.Normal(std=1.0)), "OrnsteinUhlenbeck"), (kx.noise.PowerLaw(1.0), "Flicker")],
)
def test_a_noise_that_counts_rows_warns_of_uneven_stamps(noise, cure, recwarn):
    def trace(ys, **options):
        jax.eval_shape(lambda: kx.log_likelihood(kx.EKF(), dense.relaxing(noise), ys, **options))

    trace(TIMES, times=np.arange(10.0))
    assert not recwarn
    with pytest.warns(kx.FilterWarning, match=f"measurement_noise counts rows.*use kx.noise.{cure}"):
        trace(pd.Series(TIMES, TIMES))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: OrnsteinUhlenbeck(0.0), "timescale must be positive"),
        (lambda: Matern(2, 1.0), "order must be.*0.5, 1.5 or 2.5"),
        (lambda: Oscillator([1.0, 2.0], 1.0, std=[1.0] * 3), "vectors of one length"),
        (lambda: Flicker(1.0, 2.0, 1.0), "longest must be at least shortest"),
        (lambda: Flicker(1.0, 1.0, 1e12), "terms must be at least 27"),
        (
            lambda: kx.start(
                kx.KCQF(32), kx.Model(0.0, _driven, NOISES["kernel"][0], dense.itself, kx.Normal(std=1.0)), key=KEY
            ),
            "live stream",
        ),
    ],
)
def test_what_cannot_be_right_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_the_allan_deviation_takes_uneven_stamps():
    random = np.random.default_rng(0)
    values, times = random.normal(size=400), np.arange(400.0)
    even, stamped = (kx.plot.allan(values, **options).lines[0].get_xydata() for options in ({}, {"times": times}))
    np.testing.assert_allclose(stamped[[0, -1], 1], [even[0, 1], np.interp(stamped[-1, 0], *even.T)], rtol=0.05)

    times = np.sort(random.uniform(0, 400, 2000))
    walk = pd.Series(np.cumsum(random.normal(size=2000) * np.sqrt(np.diff(times, prepend=0))), times)
    lengths, of_noise = kx.plot.allan(walk, RandomWalk(std=1.0)).lines[1].get_xydata().T
    np.testing.assert_allclose(of_noise[lengths > 5], np.sqrt(lengths[lengths > 5] / 3), rtol=0.1)
