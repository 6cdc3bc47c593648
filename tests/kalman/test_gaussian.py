import jax
import jax.numpy as jnp
import numpy as np
import pytest
from filterpy import kalman
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import kcqf_jax as kx

from .. import linear
from ..linear import A2, H2, KEY, Q2, R2

FILTERS = pytest.mark.parametrize("method", [kx.EKF(), kx.UKF(0.8, 2.0, 1.0), kx.CKF()], ids=["EKF", "UKF", "CKF"])


@pytest.mark.long_except("EKF")
@FILTERS
def test_equal_to_statsmodels_with_gaps_inputs_and_a_large_q(method):
    random, q = np.random.default_rng(0), 100 * Q2
    inputs = {"push": random.normal(size=(34, 2)), "bias": random.normal(size=(34, 2))}
    ys = np.where(random.random((34, 2)) < 0.3, np.nan, 10 * random.normal(size=(34, 2)))
    ys[30:] = np.nan
    peer = KalmanSmoother(2, 2, design=H2, obs_cov=R2, transition=A2, selection=np.eye(2), state_cov=q)
    peer.bind(ys)
    peer["state_intercept"], peer["obs_intercept"] = np.roll(inputs["push"], -1, 0).T, inputs["bias"].T
    peer.initialize_known(inputs["push"][0], A2 @ A2.T + q)
    exact = peer.smooth()
    model = kx.Model(
        kx.Normal(jnp.zeros(2), var=1.0),
        lambda x, w, k, u: A2 @ x + u["push"] + w,
        kx.Normal(0.0, cov=q),
        lambda x, k, u: H2 @ x + u["bias"],
        kx.Normal(0.0, cov=R2),
    )
    results = [
        (kx.run(method, model, ys, inputs=inputs), exact.filtered_state, exact.filtered_state_cov),
        (kx.smooth(method, model, ys, inputs=inputs), exact.smoothed_state, exact.smoothed_state_cov),
        (
            kx.forecast(method, model, ys[:30], steps=4, inputs=inputs),
            exact.filtered_state[:, 30:],
            exact.filtered_state_cov[..., 30:],
        ),
    ]
    for ours, mean, cov in results:
        np.testing.assert_allclose(ours.mean, mean.T, atol=1e-4)
        np.testing.assert_allclose(ours.cov, np.moveaxis(cov, -1, 0), rtol=1e-4, atol=1e-4)
    assert kx.log_likelihood(method, model, ys, inputs=inputs) == pytest.approx(exact.llf, abs=1e-3)


@FILTERS
def test_published_nile_log_likelihood(method):
    _, flow = kx.systems.nile_flow()
    model = kx.systems.local_level(initial=kx.Normal(flow[0], var=15099.0))
    assert kx.log_likelihood(method, model, flow[1:]) == pytest.approx(-632.5456, abs=1e-3)


def test_many_dimensions():
    random = np.random.default_rng(0)
    A, H = 0.25 * random.normal(size=(9, 9)), random.normal(size=(8, 9))
    system = linear.Linear(A, H, linear.white(np.eye(9), 6), linear.white(np.eye(8), 6))
    model, ys = system.model(kx.Normal(jnp.zeros(9), var=1.0), kx.Normal(jnp.zeros(8), var=1.0)), system.readings(0.2)
    estimate, (mean, cov) = kx.smooth(kx.UKF(), model, ys), system.condition(ys, linear.everything(ys))
    np.testing.assert_allclose(estimate.mean, mean, atol=1e-4)
    np.testing.assert_allclose(estimate.cov, cov, atol=1e-4)


def swing(x, xp=np):
    return xp.array([x[0] + 0.3 * x[1], x[1] - 0.3 * xp.sin(x[0])])


def sight(x, xp=np):
    return xp.array([xp.sin(x[0]), x[0] * x[1]])


def filterpy_steps(name, ys):
    if name == "EKF":
        peer = kalman.ExtendedKalmanFilter(2, 2)
        peer.predict_x = lambda u: None
    else:
        points = kalman.MerweScaledSigmaPoints(2, *name)
        peer = kalman.UnscentedKalmanFilter(2, 2, 1, sight, lambda x, dt: swing(x), points)
    peer.x, peer.P, peer.Q, peer.R = np.array([1.0, 0.0]), 0.3 * np.eye(2), Q2 / 10, R2 / 10
    for y in ys:
        if name == "EKF":
            peer.F, peer.x = np.array([[1, 0.3], [-0.3 * np.cos(peer.x[0]), 1]]), swing(peer.x)
            peer.predict()
            peer.update(y, lambda x: np.array([[np.cos(x[0]), 0], [x[1], x[0]]]), sight)
        else:
            peer.predict()
            peer.sigmas_f = points.sigma_points(peer.x, peer.P)  # FilterPy's own points leave out Q
            peer.update(y)
        yield peer.x.copy(), peer.P.copy()


@pytest.mark.parametrize(
    "method, name",
    [
        (kx.EKF(), "EKF"),
        (kx.UKF(0.5, 2.0, 1.0), (0.5, 2, 1)),
        (kx.UKF(1.0, 0.0, 2.0), (1, 0, 2)),
        (kx.CKF(), (1, 0, 0)),
    ],
)
def test_equal_to_filterpy_on_a_nonlinear_model(method, name):
    initial, noises = kx.Normal([1.0, 0.0], var=0.3), (kx.Normal(0.0, cov=Q2 / 10), kx.Normal(0.0, cov=R2 / 10))
    model = kx.Model(initial, lambda x, w, k, u: swing(x, jnp) + w, noises[0], lambda x, k, u: sight(x, jnp), noises[1])
    ys = np.asarray(kx.simulate(model, 15, key=KEY).measurements, float)
    estimate, (means, covs) = kx.run(method, model, ys), zip(*filterpy_steps(name, ys), strict=True)
    np.testing.assert_allclose(estimate.mean, means, atol=1e-4)
    np.testing.assert_allclose(estimate.cov, covs, atol=1e-4)


def coast(x, w, k, u):
    return jnp.array([x[0] + x[1] + w / 2, 0.99 * x[1] + w])  # one noise for two states


def tracking(initial_var, process_var, error_var):
    initial = kx.Normal(jnp.zeros(2), var=initial_var)
    return kx.Model(initial, coast, kx.Normal(var=process_var), linear.first, kx.Normal(var=error_var))


@pytest.mark.long
@pytest.mark.optimised
@FILTERS
def test_covariance_stays_sound_over_100000_steps_and_at_singular_points(method):
    model, ys = tracking(1e6, 1e-6, 1e-4), np.zeros(100_000)
    cov = np.asarray(kx.run(method, model, ys).cov, float)
    assert (cov == cov.mT).all() and np.linalg.eigvalsh(cov[10:]).min() > 0
    move, gain, exact = np.array([[1, 1], [0, 0.99]]), np.array([[0.5], [1]]), np.eye(2)
    for _ in range(500):
        exact = move @ exact @ move.T + 1e-6 * gain @ gain.T
        exact = exact - np.outer(exact[0], exact[0]) / (exact[0, 0] + 1e-4)
    np.testing.assert_allclose(cov[-1], exact, rtol=1e-3)

    for variances in [(0.0, 1.0, 1.0), (1.0, 0.0, 1.0), (1.0, 1.0, 0.0), (0.0, 0.0, 0.0)]:
        truth = kx.simulate(tracking(*variances), 20, key=KEY)
        estimate = kx.run(method, tracking(*variances), truth.measurements)
        assert estimate.ok.all() and (abs(estimate.mean - truth.states) <= 5 * estimate.std + 1e-3).all()


@pytest.mark.long
@pytest.mark.parametrize("method", [kx.EKF(), kx.UKF(), kx.PGM(500, 2), kx.PGM(500, 2, unscented=True)])
def test_angle_channels_wrap(method):
    bearing = lambda x, k, u: jnp.array([jnp.arctan2(x[1], x[0]), x[0]])
    noise = kx.Wrapped(kx.Normal(0.0, std=[0.02, 10.0]), channels=[0])
    model = kx.Model(
        kx.Normal([-10.0, 0.1], var=0.25), lambda x, w, k, u: x + w, kx.Normal(jnp.zeros(2), var=0.01), bearing, noise
    )
    estimate = kx.run(method, model, [[-np.pi + 0.03, -10.0]] * 5, key=KEY)
    assert estimate.mean[-1, 1] == pytest.approx(-0.3, abs=0.05) and estimate.std[-1, 1] < 0.15


def test_a_tiny_alpha_warns_in_float32():
    with pytest.warns(kx.FilterWarning, match="float64"):
        kx.UKF(alpha=1e-3)


def constant(prior, read, noise):
    return kx.Model(prior, lambda x, w, k, u: x, kx.Normal(std=0.0), read, noise)


@pytest.mark.optimised
@FILTERS
def test_sharp_sensors_beside_a_diffuse_prior_all_count(method):
    model = constant(kx.Normal(var=1e9), lambda x, k, u: jnp.array([x, x]), kx.Normal(jnp.zeros(2), std=0.01))
    estimate = kx.run(method, model, [[1.99, 2.01]])
    assert estimate.ok.all()
    np.testing.assert_allclose([estimate.mean[0], estimate.std[0]], [2.0, 0.01 / 2**0.5], rtol=1e-4)

    @jax.jit
    def std_from(variance):  # what is constant here is folded, which rounds differently
        wide = constant(kx.Normal(var=variance), model.measurement, model.measurement_noise)
        return kx.run(method, wide, [[1.99, 2.01]]).std[0]

    np.testing.assert_allclose([std_from(n * 1e9) for n in range(1, 8)], 0.01 / 2**0.5, rtol=1e-4)


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("double", [False, True])
def test_a_smoother_does_not_take_rounding_for_rank(double):
    with jax.enable_x64(double):
        start = kx.Normal(np.array([100, 30]) * (10 if double else 1), std=0.0)
        move = lambda x, w, k, u: (x[0] + w) * jnp.array([1, 0.3])
        model = kx.Model(start, move, kx.Normal(std=1.0), lambda x, k, u: x[0], kx.Normal(std=1.0))
        ys = kx.simulate(model, 30, key=KEY).measurements
        linear.assert_same(kx.smooth(kx.UKF(), model, ys), kx.smooth(kx.EKF(), model, ys), 1e-4)


@pytest.mark.long
@pytest.mark.parametrize("method", [kx.UKF(), kx.CKF(), kx.PGM(2000, 1)], ids=["UKF", "CKF", "PGM"])
def test_points_more_than_half_a_circle_away(method):
    prior = kx.Normal(jnp.zeros(4), std=[1.8, 1, 1, 1])
    model = constant(prior, lambda x, k, u: jnp.arctan2(jnp.sin(x[0]), jnp.cos(x[0])), kx.Wrapped(kx.Normal(std=0.05)))
    estimate = kx.run(method, model, [0.5], key=KEY)
    np.testing.assert_allclose([estimate.mean[0, 0], estimate.std[0, 0]], [0.4996, 0.05], atol=2e-4)


@pytest.mark.long
@pytest.mark.parametrize("method", [kx.EKF(), kx.UKF()], ids=["EKF", "UKF"])
def test_the_gradient_where_a_variance_is_zero(method, float64):
    def score(a):
        move = lambda x, w, k, u: jnp.array([a * x[1], 0.8 * x[1] + w])
        model = kx.Model(
            kx.Normal(0.0, var=[0.0, 1.0]), move, kx.Normal(std=1.0), lambda x, k, u: x.sum(), kx.Normal(std=1.0)
        )
        return kx.log_likelihood(method, model, [0.5, -1.0, 2.0, 0.3])

    both = jax.jit(jax.value_and_grad(score))
    assert both(0.0)[1] == pytest.approx(float(both(1e-5)[0] - both(-1e-5)[0]) / 2e-5, abs=1e-6)


def test_a_model_from_matrices_is_filterpys_filter():
    peer, ys, pushes = kalman.KalmanFilter(2, 2, 1), linear.vector()[0].readings(), np.linspace(-1, 1, 12)
    peer.F, peer.Q, peer.H, peer.R, peer.B = linear.A2, linear.Q2, linear.H2, linear.R2, np.array([[1.0], [0.5]])
    means, covs = [], []
    for y, push in zip(ys, pushes, strict=True):
        peer.predict(np.array([[push]]))
        peer.update(y)
        means.append(peer.x[:, 0].copy())
        covs.append(peer.P.copy())
    model = kx.systems.linear(peer.F, peer.Q, peer.H, peer.R, B=peer.B, initial=kx.Normal([0, 0], cov=np.eye(2)))
    estimate = kx.run(kx.EKF(), model, ys, inputs=pushes)
    np.testing.assert_allclose(estimate.mean, means, atol=1e-5)
    np.testing.assert_allclose(estimate.cov, covs, atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"F": [1.0, 0.0]}, r"F must be a square matrix, but has shape \(2,\)"),
        ({"H": [[1.0]]}, "H must have 2 columns"),
        ({"Q": np.eye(3)}, r"Q must have shape \(2, 2\)"),
        ({"Q": kx.Laplace(0.0, 1.0)}, "Q must have 2 entries"),
        ({"R": [[1, 2], [2, 1]]}, "R must be"),
        ({"B": np.ones((3, 1))}, "B must have 2 rows"),
        ({"initial": 0.0}, "initial must have 2 entries"),
    ],
)
def test_matrices_that_do_not_fit_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        kx.systems.linear(**{"F": np.eye(2), "Q": 1.0, "H": np.eye(2), "R": 1.0, "initial": np.zeros(2)} | changes)
