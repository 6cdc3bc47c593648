"""Rotations in the state, against SciPy's rotations and a multiplicative Kalman filter in NumPy."""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from jax.tree_util import Partial
from scipy.spatial.transform import Rotation

import kcqf_jax as kx
from kcqf_jax._support.quaternions import mean_rotation

from ..linear import KEY

DATA = Path(os.environ.get("KCQF_DATA", Path(__file__).parents[3] / "shared" / "data"))
NO_TURN, ASKEW = np.array([1.0, 0, 0, 0]), Rotation.from_rotvec([1.0, -2.0, 2.1]).as_quat(scalar_first=True)
DIRECTIONS = np.array([[0.0, 0.0, 1.0], [0.8, 0.0, -0.6]])


def rotation(q):
    return Rotation.from_quat(np.array(q, float), scalar_first=True)


def times(p, q):
    return jnp.append(p[0] * q[0] - p[1:] @ q[1:], p[0] * q[1:] + q[0] * p[1:] + jnp.cross(p[1:], q[1:]))


def turned(q, angles):
    half = jnp.sqrt(angles @ angles + 1e-20) / 2
    return times(q, jnp.append(jnp.cos(half), jnp.sin(half) / half * angles / 2))


def in_the_body(directions, q):
    return jax.vmap(lambda v: times(times(q * jnp.array([1.0, -1, -1, -1]), jnp.append(0.0, v)), q)[1:])(directions)


def spin(x, w, k, u):
    return {"attitude": turned(x["attitude"], u - x["bias"] + w[:3]), "bias": x["bias"] + w[3:]}


def spin_with_w_positive(x, w, k, u):
    moved = spin(x, w, k, u)
    return moved | {"attitude": moved["attitude"] * jnp.sign(moved["attitude"][0])}


def look(directions, x, k, u):
    return in_the_body(directions, x["attitude"]).ravel()


def spinning(start=ASKEW, std=0.1, transition=spin, bias=None, steps=(0.03, 0.002), errors=0.2, directions=DIRECTIONS):
    initial = {"attitude": kx.RandomRotation(start, std=std), "bias": bias or kx.Normal(jnp.zeros(3), std=0.01)}
    noises = kx.Normal(0.0, std=np.repeat(steps, 3)), kx.Normal(jnp.zeros(6), std=errors)
    return kx.Model(initial, transition, noises[0], Partial(look, jnp.asarray(directions)), noises[1])


def cross_matrix(v):
    return np.cross(np.eye(3), v)


def multiplicative_filter(start, std, rates, ys, steps=(0.03, 0.002), errors=0.2, directions=DIRECTIONS, bias_std=0.01):
    """Each row's attitude, bias and covariance, and the smoothed attitudes with their covariances."""
    attitude, bias, cov, rows = rotation(start), np.zeros(3), np.diag(np.repeat([std, bias_std], 3) ** 2), []
    for rate, y in zip(rates, ys, strict=True):
        step, skew = Rotation.from_rotvec(rate - bias), cross_matrix(rate - bias)
        by_rate = np.eye(3) - skew / 2 + skew @ skew / 6
        move = np.block([[step.as_matrix().T, -by_rate], [np.zeros((3, 3)), np.eye(3)]])
        noise = np.block(
            [[by_rate @ by_rate.T * steps[0] ** 2, np.zeros((3, 3))], [np.zeros((3, 3)), np.eye(3) * steps[1] ** 2]]
        )
        before, attitude, cov = cov, attitude * step, move @ cov @ move.T + noise
        back, read, seen = before @ move.T @ np.linalg.inv(cov), ~np.isnan(y), attitude.inv().apply(directions)
        sensor = np.hstack([np.vstack([cross_matrix(own) for own in seen]), np.zeros((6, 3))])[read]
        total = sensor @ cov @ sensor.T + np.diag(np.broadcast_to(errors, 6)[read] ** 2)
        gain = np.linalg.solve(total, sensor @ cov).T
        shift, taken = gain @ (y - seen.ravel())[read], gain @ sensor @ cov
        attitude, bias, cov = attitude * Rotation.from_rotvec(shift[:3]), bias + shift[3:], cov - taken
        rows.append((attitude, cov, back, shift, taken))
    offset, less, smoothed = np.zeros(6), np.zeros((6, 6)), []
    for attitude, cov, back, shift, taken in reversed(rows):
        smoothed.insert(0, (attitude * Rotation.from_rotvec(offset[:3]), cov - less))
        offset, less = back @ (offset + shift), back @ (less + taken) @ back.T
    return [
        (Rotation.concatenate([row[0] for row in own]), np.array([row[1] for row in own])) for own in (rows, smoothed)
    ]


RATES = np.tile([0.3, -0.1, 0.25], (24, 1))  # one and a half turns, so every quaternion's sign comes up


def readings(runs=None, **options):
    return kx.simulate(spinning(**options), len(RATES), runs=runs, key=KEY, inputs=RATES)


def assert_near(estimate, expected, tolerance):
    (attitudes, cov), q = expected, estimate.mean["attitude"]
    std = np.sqrt(np.einsum("kii->ki", cov))
    np.testing.assert_allclose(np.linalg.norm(q, axis=1), 1, atol=1e-5)
    np.testing.assert_array_less(np.abs((attitudes.inv() * rotation(q)).as_rotvec()) / std[:, :3], tolerance)
    judged = 6 if estimate.ess is None else 3  # a bias with next to no noise is left with few distinct samples
    errors = np.abs(estimate.cov - cov) / std[:, None] / std[..., None]
    np.testing.assert_array_less(errors[:, :judged, :judged], 2 * tolerance)


# Filters differ by terms of the second order, which here are some hundredths of a standard deviation. The tolerance of
# one that samples is five standard errors of the few hundred samples that its weights leave.
METHODS = {
    "EKF": kx.EKF(),
    "UKF": kx.UKF(),
    "iterated CKF": kx.Iterated(kx.CKF()),
    "particle": kx.ParticleFilter(65536),
    "guided": kx.ParticleFilter(16384, proposal="linearised", jitter=0.1),
    "EnKF": kx.EnKF(4096, lag=24),
    "PGM": kx.PGM(4096, 1),
}
NARROW = {"std": 0.01, "steps": (0.006, 0.0002), "errors": 0.012}


@pytest.mark.long_except("EKF")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.optimised] * method.random) for name, method in METHODS.items()]
)
def test_filters_and_smoothers_match_a_multiplicative_filter_whatever_the_signs(name):
    method, bias = METHODS[name], kx.Normal(jnp.zeros(3), std=0.001)
    ys, tolerance = np.asarray(readings(bias=bias, **NARROW).measurements), 0.25 if method.random else 0.06
    model = spinning(-ASKEW, transition=spin_with_w_positive, bias=bias, **NARROW)
    options = {"inputs": RATES, "key": KEY}
    filtered, smoothed = multiplicative_filter(ASKEW, rates=RATES, ys=ys, bias_std=0.001, **NARROW)
    estimate = kx.run(method, model, ys, **options)
    assert_near(estimate, filtered, tolerance)
    assert estimate.ok.all()
    if name != "PGM":
        # The particles' smoother looks only a few rows ahead, which is too few for the bias.
        rows = slice(-4 if isinstance(method, kx.ParticleFilter) else 0, None)
        assert_near(kx.smooth(method, model, ys, **options)[rows], [own[rows] for own in smoothed], tolerance)


@pytest.mark.long
def test_so_does_the_update_by_a_density():
    """Student's t with very many degrees of freedom is Gaussian."""
    bias = kx.Normal(jnp.zeros(3), std=0.001)
    ys, model = np.asarray(readings(bias=bias, **NARROW).measurements), spinning(-ASKEW, bias=bias, **NARROW)
    model = kx.Model(**vars(model) | {"measurement_noise": kx.StudentT(1e4, jnp.zeros(6), NARROW["errors"])})
    wanted = multiplicative_filter(ASKEW, rates=RATES, ys=ys, bias_std=0.001, **NARROW)[0]
    assert_near(kx.run(kx.EKF(update="density"), model, ys, inputs=RATES), wanted, 0.06)


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("method", [kx.ParticleFilter(2**17), kx.KCQF(2**17, "all")], ids=["particle", "KCQF"])
def test_samples_from_any_rotation_find_it_though_they_hold_both_signs(method):
    """The true quaternion has w near 0, so it lies on the edge of the half that the prior draws from."""
    ys = np.asarray(readings(errors=0.3).measurements)[:2]
    found = kx.run(method, spinning(NO_TURN, None, errors=0.3), ys, inputs=RATES[:2], key=KEY)
    wanted = kx.run(method, spinning(ASKEW, None, errors=0.3), ys, inputs=RATES[:2], key=jax.random.key(1))
    apart = (rotation(wanted.mean["attitude"]).inv() * rotation(found.mean["attitude"])).as_rotvec()
    np.testing.assert_array_less(np.abs(apart) / wanted.std["attitude"], 0.25)
    np.testing.assert_allclose(found.std["attitude"], wanted.std["attitude"], rtol=0.15)
    assert found.std["attitude"].max() < 0.5


@pytest.mark.long
@pytest.mark.parametrize("method", [kx.EKF(), kx.UKF(), kx.ParticleFilter(20_000)], ids=["EKF", "UKF", "particle"])
def test_a_wide_spread_lasts_through_rows_that_are_not_read(method):
    std = np.array([0.2, 0.5, 0.7])
    model = spinning(std=std, transition=spin_with_w_positive, steps=(0.0, 0.0), bias=kx.Normal(jnp.zeros(3), std=0.0))
    found = kx.run(method, model, np.full((24, 6), np.nan), inputs=RATES, key=KEY)
    turn = Rotation.from_rotvec(RATES.sum(0)).as_matrix()
    np.testing.assert_allclose(
        found.cov[-1, :3, :3], turn.T @ np.diag(std**2) @ turn, atol=0.02 if method.random else 1e-3
    )
    assert found.ok.all()


def test_the_mean_of_widely_spread_rotations_is_scipys():
    random = np.random.default_rng(0)
    samples, weights = rotation(ASKEW) * Rotation.from_rotvec(random.normal(size=(50, 3))), random.random(50)
    q = samples.as_quat(scalar_first=True).T * random.choice([-1, 1], 50)
    found = jax.jit(lambda q, weights: mean_rotation(q, weights, 1, lambda sums: sums))(q, weights[None])
    assert (samples.mean(weights).inv() * rotation(found[:, 0])).magnitude() < 1e-5


def test_the_law_draws_what_it_states():
    law, count = kx.RandomRotation(ASKEW, std=[0.1, 0.3, 0.5]), 20_000
    for own in (law, kx.RandomRotation(ASKEW, std=None)):
        angles = (rotation(ASKEW).inv() * rotation(own.sample(KEY, (count,)))).as_rotvec()
        np.testing.assert_allclose(angles.std(0), own.std, rtol=4 / (2 * count) ** 0.5)
    assert np.abs(rotation(own.sample(KEY, (count,))).as_matrix().mean(0)).max() < 4 / (3 * count) ** 0.5


@pytest.mark.long
def test_metrics_tables_and_plots_speak_of_three_angles():
    truth = readings(runs=200)
    estimates = kx.run_batch(kx.EKF(), spinning(), truth.measurements, inputs=RATES)
    flipped = truth.states | {"attitude": -truth.states["attitude"]}
    pairs = (rotation(own["attitude"].reshape(-1, 4)) for own in (estimates.mean, truth.states))
    angles = (next(pairs).inv() * next(pairs)).magnitude().reshape(200, -1)
    unknown_bias = flipped | {"bias": np.nan * flipped["bias"]}
    np.testing.assert_allclose(kx.metrics.rms_error(estimates, unknown_bias), np.sqrt(np.mean(angles**2, 0)), rtol=1e-3)
    assert float(kx.metrics.nees(estimates, flipped).mean()) == pytest.approx(6, abs=4 * (12 / 200) ** 0.5)
    assert float(kx.metrics.coverage(estimates, flipped)) == pytest.approx(0.95, abs=0.025)
    loss = (kx.metrics.nees(estimates, truth) + np.linalg.slogdet(2 * np.pi * estimates.cov)[1]).mean() / 2
    assert float(kx.metrics.negative_log_density(estimates, flipped)) == pytest.approx(float(loss), abs=0.01)

    one = estimates[0]
    assert one.labels[:4] == ["attitude_x", "attitude_y", "attitude_z", "bias_0"] and "attitude" in repr(one)
    frame = one.to_frame()
    assert (
        frame.mean_attitude_w[3] == one.mean["attitude"][3, 0] and frame.std_attitude_x[3] == one.std["attitude"][3, 0]
    )
    own = jax.tree.map(lambda leaf: leaf[0], flipped)
    dots = kx.plot.estimate(one, own, component="attitude_y").lines[1].get_ydata()
    errors = (rotation(one.mean["attitude"]).inv() * rotation(own["attitude"])).as_rotvec()
    np.testing.assert_allclose(dots, errors[:, 1], atol=1e-5)
    np.testing.assert_allclose(kx.plot.estimate(one, component="bias_0").lines[0].get_ydata(), one.mean["bias"][:, 0])
    plt.close("all")


@pytest.mark.long
def test_the_other_calls():
    model, ys, method = spinning(), np.asarray(readings().measurements), kx.EKF()
    whole, smoothed = kx.run(method, model, ys, inputs=RATES), kx.smooth(method, model, ys, inputs=RATES)
    first = kx.step(method, model, kx.start(method, model, u=RATES[0]), ys[0], u=RATES[0])[1]
    np.testing.assert_allclose(first.cov, whole.cov[0], atol=1e-6)
    paths = kx.sample_paths(method, model, ys, inputs=RATES, n_paths=2000, key=KEY)["attitude"]
    np.testing.assert_allclose(np.linalg.norm(paths, axis=-1), 1, atol=1e-5)
    angles = (rotation(smoothed.mean["attitude"][5]).inv() * rotation(paths[:, 5])).as_rotvec()
    np.testing.assert_allclose(angles.std(0), smoothed.std["attitude"][5], rtol=4 / 4000**0.5)
    assert kx.forecast(method, model, ys[:20], steps=4, inputs=RATES).std["attitude"].shape == (4, 3)
    assert kx.verify(method, model, ys[:4], inputs=RATES[:4], key=KEY, smoothed=False).ok

    def score(errors):
        return kx.log_likelihood(method, spinning(errors=errors), ys, inputs=RATES)

    assert float(jax.grad(score)(0.15)) == pytest.approx(float(score(0.152) - score(0.148)) / 0.004, rel=0.01)


@pytest.mark.long
def test_a_bias_of_which_nothing_is_known():
    ys = np.asarray(readings(errors=0.02).measurements)
    found = kx.smooth(kx.EKF(), spinning(std=0.02, errors=0.02, bias=kx.Diffuse(3)), ys, inputs=RATES)
    wanted = kx.smooth(
        kx.EKF(), spinning(std=0.02, errors=0.02, bias=kx.Normal(jnp.zeros(3), std=0.3)), ys, inputs=RATES
    )
    np.testing.assert_array_less(np.abs(found.mean["bias"] - wanted.mean["bias"]), 0.2 * wanted.std["bias"])
    unread = kx.run(kx.EKF(), spinning(bias=kx.Diffuse(3)), np.nan * ys, inputs=RATES)
    assert np.isinf(unread.std["attitude"]).all() and not np.isnan(unread.cov).any()


def imu_log():
    if not (DATA / "imu").exists():
        pytest.skip("needs the data in imu/; set KCQF_DATA")
    log = pd.read_csv(DATA / "imu/repoIMU.csv", sep=";", skiprows=2, header=None).to_numpy()
    ys = np.hstack([log[:, 5:8], np.where(np.arange(len(log))[:, None] % 5, np.nan, log[:, 11:14])])
    directions = np.stack([log[:100, 5:8].mean(0), log[:100, 11:14].mean(0)])
    settings = {"steps": (1e-3, 1e-7), "errors": np.repeat([1.0, 0.1], 3), "directions": directions}
    return log[:, 1:5], 0.01 * log[:, 8:11], ys, settings


@pytest.mark.long
@pytest.mark.optimised
def test_on_a_real_log_the_ekf_is_a_multiplicative_one():
    truth, rates, ys, settings = imu_log()
    model = spinning(NO_TURN, 0.1, bias=kx.Normal(jnp.zeros(3), std=1e-4), **settings)
    found = rotation(kx.run(kx.EKF(), model, ys, inputs=rates).mean["attitude"])
    wanted = multiplicative_filter(NO_TURN, 0.1, rates, ys, bias_std=1e-4, **settings)[0][0]
    assert np.degrees((wanted.inv() * found).magnitude().max()) < 0.05
    assert np.degrees(np.sqrt(np.mean((rotation(truth).inv() * found).magnitude()[500:] ** 2))) < 2


def steps_that_are_ok_and_far_off(estimate, truth):
    errors = (rotation(estimate.mean["attitude"]).inv() * rotation(truth)).as_rotvec()
    return np.sum(estimate.ok & (np.abs(errors) > 5 * estimate.std["attitude"]).any(1))


def far_starts(truth):
    axes = np.vstack([np.eye(3), np.random.default_rng(0).normal(size=(5, 3))])
    turns = Rotation.from_rotvec(2 * axes / np.linalg.norm(axes, axis=1, keepdims=True))
    return (rotation(truth) * turns).as_quat(scalar_first=True)


@pytest.mark.long
@pytest.mark.optimised
def test_on_a_real_log_a_start_two_radians_off_is_flagged_until_it_is_mended():
    truth, rates, ys, settings = imu_log()
    for start in far_starts(truth[0]):
        model = spinning(start, 2.0, bias=kx.Normal(jnp.zeros(3), std=1e-4), **settings)
        found = kx.run(kx.EKF(), model, ys, inputs=rates)
        assert steps_that_are_ok_and_far_off(found, truth) == 0 and found.ok[2000:].all()


@pytest.mark.long
@pytest.mark.parametrize("call", [kx.run, kx.smooth], ids=["run", "smooth"])
@pytest.mark.parametrize("method", [kx.EKF(), kx.UKF()], ids=["EKF", "UKF"])
def test_so_it_is_under_a_sharp_sensor(method, call):
    truth = readings(std=0.0, errors=0.02)
    for start, std in [(ASKEW * [1, -1, 1, -1], None), *((own, 2.0) for own in far_starts(ASKEW))]:
        found = call(method, spinning(start, std, errors=0.02), truth.measurements, inputs=RATES)
        np.testing.assert_allclose(np.linalg.norm(found.mean["attitude"], axis=1), 1, atol=1e-5)
        assert steps_that_are_ok_and_far_off(found, truth.states["attitude"]) == 0


@pytest.mark.parametrize(
    "call, error, message",
    [
        (lambda: kx.RandomRotation([1, 0, 0], std=0.1), ValueError, "quaternion must be four numbers"),
        (lambda: kx.RandomRotation([0, 0, 0, 0], std=0.1), ValueError, "quaternion must be of length 1"),
        (lambda: kx.RandomRotation(NO_TURN, std=[1, 1]), ValueError, "std must be one number, or three"),
        (lambda: kx.run(kx.CellKCQF(64), spinning(), np.zeros((24, 6)), inputs=RATES), ValueError, "cannot take"),
        (lambda: kx.run(kx.KCQF(64, per_component=True), spinning(), [0.0]), ValueError, "without per_component"),
        (lambda: kx.run(kx.ParticleFilter(64, gaussian=["bias"]), spinning(), [0.0]), ValueError, "without gaussian"),
        (lambda: kx.run(kx.Iterated(kx.EKF(parallel=True)), spinning(), [0.0]), ValueError, "without parallel"),
        (lambda: kx.run(kx.BoxFilter(), spinning(), [0.0]), ValueError, "cannot take"),
        (
            lambda: kx.run(kx.EnKF(8, keep_cov=False), spinning(), np.zeros((24, 6)), inputs=RATES, key=KEY),
            ValueError,
            "keep_cov=True",
        ),
        (
            lambda: kx.simulate(kx.Model(**vars(spinning()) | {"angles": [1]}), 24, key=KEY, inputs=RATES),
            ValueError,
            "attitude_x",
        ),
        (
            lambda: kx.Model(**vars(spinning()) | {"process_noise": kx.RandomRotation(NO_TURN, std=1)}),
            TypeError,
            "only for initial",
        ),
    ],
)
def test_a_bad_use_explains(call, error, message):
    with pytest.raises(error, match=message):
        call()
