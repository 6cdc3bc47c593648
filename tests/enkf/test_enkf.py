"""The ensemble Kalman filter, against exact conditioning, a dense transform filter and published errors."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import subjaxprs
from scipy import integrate, linalg

import kcqf_jax as kx
from kcqf_jax import noise
from kcqf_jax.enkf.localisation import gaspari_cohn

from .. import linear
from ..linear import KEY, assert_same, mesh_of
from ..particles.test_proposals import with_memory

MANY = 20_000


def everywhere(i, j):
    return 0.0


def ring(sites):
    return lambda i, j: jnp.minimum(abs(i - j), sites - abs(i - j))


def with_dependent_memory():
    errors = np.kron(linear.autoregressive([0.7], 1.0, 12), linear.R2)
    system = linear.Linear(linear.A2, linear.H2, linear.white(linear.Q2, 12), errors)
    return system, system.model(kx.Normal(cov=linear.Q2), noise.AR([0.7], kx.Normal(cov=linear.R2)))


def assert_near(estimate, mean, cov):
    """Five standard errors. The errors of earlier rows about double the variance."""
    std, error = np.sqrt(np.einsum("kii->ki", cov)), 5 * np.sqrt(2 / MANY)
    np.testing.assert_array_less(np.abs([estimate.mean - mean, estimate.std - std]).max(0), 2 * error * std)
    np.testing.assert_allclose(estimate.cov, cov, atol=2 * error * cov.max())


@pytest.mark.long_except("with_memory-None")
@pytest.mark.parametrize(
    "make, distance",
    [(make, distance) for make in (linear.vector, with_memory) for distance in (None, everywhere)]
    + [(with_dependent_memory, None)],
)
def test_many_members_are_the_kalman_filter_and_smoother(make, distance):
    (system, model), method = make(), kx.EnKF(MANY, distance=distance, radius=distance and 1.0, lag=3)
    ys = system.readings(gaps=0.2)
    estimate = kx.run(method, model, ys, key=KEY)
    assert_near(estimate, *system.condition(ys, linear.everything_so_far(ys)))
    assert estimate.log_likelihood.sum() == pytest.approx(system.log_density(ys, linear.everything(ys)[0]), abs=0.3)
    three_later = [np.argwhere(~np.isnan(ys[: row + 4])) for row in range(len(ys))]
    assert_near(kx.smooth(method, model, ys, key=KEY), *system.condition(ys, three_later))
    assert estimate.ok.all()


@pytest.mark.parametrize(
    "members, radius",
    [(5, 2.0), (5, None), *(pytest.param(*pair, marks=pytest.mark.long) for pair in [(9, None), (49, 2.0)])],
)
def test_one_update_is_the_kalman_update_of_the_members_covariance(members, radius):
    """With 5 members, the 12 channels are first rotated into fewer. Inflation leaves no site wider than it was."""
    model, distance = kx.systems.lorenz96(12), ring(12)
    method = kx.EnKF(members, inflation=1.2, distance=radius and distance, radius=radius, keep_samples=True)
    y = np.array(kx.simulate(model, 1, key=KEY).measurements, float)
    y[0, 3] = np.nan
    before = np.asarray(kx.run(method, model, y * np.nan, key=KEY).posterior.samples[0], float)
    after, mean, cov = kx.run(method, model, y, key=KEY)[0], before.mean(0), 1.2**2 * np.cov(before.T)
    for site in range(12):
        taper = gaspari_cohn(np.asarray(distance(site, np.arange(12))) / radius) if radius else np.ones(12)
        seen = np.flatnonzero((taper > 0) & ~np.isnan(y[0]))
        gain = linalg.solve(cov[np.ix_(seen, seen)] + np.diag(1 / taper[seen]), cov[seen, site])
        variance = min(cov[site, site] - gain @ cov[seen, site], before[:, site].var(ddof=1))
        exact = mean[site] + gain @ (y[0] - mean)[seen], np.sqrt(variance)
        np.testing.assert_allclose([after.mean[site], after.std[site]], exact, atol=1e-4)


def test_the_taper_is_a_cone_convolved_with_itself():
    """That is how Gaspari and Cohn define it, in three dimensions."""

    def overlap(shift):
        cones = lambda z, r: r * max(1 - np.hypot(r, z), 0) * max(1 - np.hypot(r, z - shift), 0)
        return integrate.dblquad(cones, 0, 1, -1, 1, epsabs=1e-5)[0]

    distances = np.array([0.4, 1.0, 1.5, 2.0, 3.0])
    np.testing.assert_allclose(gaspari_cohn(distances), [overlap(r) / overlap(0) for r in distances], atol=1e-3)


def lasting(sites):
    return noise.AR([0.8], kx.Normal(jnp.zeros(sites), std=0.6))


@pytest.mark.optimised
@pytest.mark.long
@pytest.mark.parametrize(
    "members, inflation, radius, errors, most",
    [(24, 1.013, None, None, 0.19), (7, 1.04, 7.3, None, 0.23), (20, 1.02, 14, lasting(40), 0.33)],
)
def test_lorenz96(members, inflation, radius, errors, most):
    model = kx.systems.lorenz96(measurement_noise=errors)
    method = kx.EnKF(members, inflation=inflation, distance=radius and ring(40), radius=radius)
    truth = kx.simulate(model, 1500, runs=4, key=KEY)
    estimates = kx.run_batch(method, model, truth.measurements, key=KEY)
    assert np.sqrt(np.mean((estimates.mean - truth.states)[:, 300:] ** 2, -1)).mean() < most
    assert estimates.ok.mean() > 0.95  # the system is chaotic, so whether a run has a brief alarm depends on rounding
    smoothed = kx.smooth(method, model, truth.measurements[0], key=KEY)
    assert np.std(smoothed.mean - truth.states[0]) < 0.9 * np.std(estimates.mean[0] - truth.states[0])


@pytest.mark.long
def test_a_filter_that_has_lost_the_truth_is_flagged():
    model = kx.systems.lorenz96()
    truth = kx.simulate(model, 300, key=KEY)
    estimate = kx.run(kx.EnKF(7), model, truth.measurements, key=KEY)
    lost = np.std(estimate.mean - truth.states, axis=1) > 2
    assert lost.mean() > 0.5 and (estimate.status[lost] & kx.Status.SURPRISED).all()


def test_lorenz96_solves_its_equation():
    start, slope = (
        np.linspace(-3, 5, 6),
        lambda t, x: [(x[(i + 1) % 6] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(6)],
    )
    exact = integrate.solve_ivp(slope, (0, 0.1), start, rtol=1e-9).y[:, -1]
    np.testing.assert_allclose(
        kx.simulate(kx.systems.lorenz96(6, initial=start), 2, key=KEY).states[-1], exact, atol=5e-3
    )


LOCAL = kx.EnKF(6, inflation=1.05, distance=ring(9), radius=1.5)
SMALL = kx.systems.lorenz96(
    9, measurement_noise=lasting(9), process_noise=noise.AR([0.5], kx.Laplace(jnp.zeros(9), 0.1))
)


@pytest.mark.long
@pytest.mark.parametrize("method", [LOCAL, kx.EnKF(4)], ids=["local", "global"])
def test_the_calls_repeat_a_run(method):
    runs = np.array(kx.simulate(SMALL, 6, runs=2, key=KEY).measurements)
    runs[1, 2, :4] = runs[:, 4:] = np.nan
    estimate, state = kx.run(method, SMALL, runs[1], key=KEY), kx.start(method, SMALL, key=KEY)
    mesh = mesh_of((2, 2), ("runs", "samples"))
    assert_same(kx.run_batch(method, SMALL, runs, key=jnp.stack([KEY, KEY]), mesh=mesh)[1], estimate)
    for row, y in enumerate(runs[1]):
        state, latest = kx.step(method, SMALL, state, y)
        assert_same(latest, estimate[row])


@pytest.mark.long
def test_a_mesh_shares_the_work_and_keeps_the_gradient():
    ys, mesh = kx.simulate(SMALL, 4, runs=1, key=KEY).measurements, mesh_of((4,), ("samples",))
    score = lambda model, mesh: kx.log_likelihood(LOCAL, model, ys, key=KEY, batched=True, mesh=mesh).sum()
    assert "all_gather" in str(jax.make_jaxpr(score, static_argnums=1)(SMALL, mesh))
    jax.tree.map(
        lambda *both: np.testing.assert_allclose(*both, atol=2e-3), *(jax.grad(score)(SMALL, m) for m in (mesh, None))
    )


@pytest.mark.long
@pytest.mark.parametrize("method", [LOCAL, kx.EnKF(4)], ids=["local", "global"])
def test_gradients_match_differences(method):
    ys, start = np.array(kx.simulate(SMALL, 6, key=KEY).measurements, float), np.asarray(SMALL.initial.mean, float)
    ys[2, :4] = ys[3] = np.nan

    def score(p):
        errors = noise.AR([p[1]], kx.Normal(jnp.zeros(9), std=p[2]))
        model = kx.systems.lorenz96(9, forcing=p[0], measurement_noise=errors, initial=kx.Normal(start, std=0.3))
        own = kx.EnKF(method.n_members, inflation=p[3], distance=method.radius and ring(9), radius=method.radius)
        return kx.log_likelihood(own, model, ys, key=KEY)

    point, steps = np.array([7.5, 0.7, 0.8, 1.1]), 0.002 * np.eye(4)
    above, below = np.split(jax.jit(jax.vmap(score))(np.concatenate([point + steps, point - steps])), 2)
    np.testing.assert_allclose(jax.jit(jax.grad(score))(point), (above - below) / 0.004, rtol=0.01, atol=0.01)


@pytest.mark.optimised
@pytest.mark.long
def test_fit_and_diagnose_find_the_errors_memory():
    def build(p):
        return kx.systems.lorenz96(20, measurement_noise=noise.AR([p["kept"]], kx.Normal(jnp.zeros(20), std=p["std"])))

    method, true = kx.EnKF(12, inflation=1.04, distance=ring(20), radius=4), build({"kept": 0.8, "std": 0.6})
    ys = kx.simulate(true, 100, key=KEY).measurements
    found = kx.fit(method, build, {"kept": 0.3, "std": 1.0}, ys, key=KEY, steps=60).params
    # Four standard errors, for 2,000 readings.
    np.testing.assert_allclose([found["kept"], found["std"]], [0.8, 0.6], atol=4 * 0.6 / 2000**0.5)
    lags = [
        np.mean([one.autocorrelation[0] for one in kx.diagnose(method, model, ys, key=KEY).channels])
        for model in (true, kx.forget_memory(true))
    ]
    assert abs(lags[0]) < 0.1 and lags[1] > 0.5


@pytest.mark.long
def test_names_inputs_simulators_and_forecasts():
    def move(x, key, k, u):
        return {"level": 0.5 * x["level"] + u + jax.random.normal(key, (2,))}

    errors = {"a": noise.PowerLaw(1.0, span=9), "b": kx.Normal(std=0.5)}
    read = lambda x, k, u: {"a": x["level"][0], "b": x["level"].sum()}
    model = kx.Model({"level": jnp.zeros(2)}, move, noise.Key(), read, errors)
    plain = kx.Model(
        **vars(model)
        | {
            "transition": lambda x, w, k, u: {"level": 0.5 * x["level"] + u + w},
            "process_noise": kx.Normal(std=[1.0, 1.0]),
        }
    )
    ys, inputs = {"a": [0.3, np.nan, 2.0], "b": [1.0, 3.0, np.nan]}, np.arange(5.0)
    for readings in (False, True):
        ours, exact = (
            kx.forecast(*pair, ys, steps=2, inputs=inputs, key=KEY, readings=readings)
            for pair in ((kx.EnKF(MANY), model), (kx.EKF(), plain))
        )
        jax.tree.map(
            lambda *both: np.testing.assert_allclose(*both, atol=0.1), (ours.mean, ours.cov), (exact.mean, exact.cov)
        )


def test_members_that_blow_up_and_readings_out_of_reach_are_flagged():
    unit = kx.Normal(jnp.zeros(2), std=1.0)
    model = kx.Model(unit, lambda x, w, k, u: jnp.where(k == 1, jnp.sqrt(x), x), unit, lambda x, k, u: x, unit)
    method = kx.EnKF(30, distance=lambda i, j: 10.0 * j, radius=1.0)
    estimate = kx.run(method, model, [[0.0, np.nan], [0.0, np.nan], [0.0, 0.0]], key=KEY)
    assert estimate.status.tolist() == [0, kx.Status.BLOWN_UP, kx.Status.UNUSED_READING]
    assert np.isfinite(estimate.cov).all()


@pytest.mark.parametrize(
    "settings, error, message",
    [
        ({"distance": lambda i, j: 5.0 + i, "radius": 2}, ValueError, "radius must reach a reading"),
        ({"distance": lambda i, j: i - j, "radius": 2}, ValueError, r"distance\(0, 1\) is -1"),
        ({"distance": lambda i, j: jnp.nan * i, "radius": 2}, ValueError, "is nan"),
        ({"distance": lambda i, j: jnp.ones(3), "radius": 2}, TypeError, r"one number.*shape \(3,\)"),
        ({"distance": lambda i, j: min(i, j), "radius": 2}, TypeError, "Write it with jax.numpy"),
        ({"distance": lambda i: i, "radius": 2}, TypeError, r"distance\(i, j\) must"),
        ({"distance": np.ones((9, 9)), "radius": 2}, TypeError, "distance must be a function"),
        ({"radius": 2}, ValueError, "distance must be given along with radius"),
        ({"distance": everywhere, "radius": 0}, ValueError, "radius must be positive"),
        ({"inflation": -1}, ValueError, "inflation must be positive"),
    ],
)
def test_bad_settings_are_named(settings, error, message):
    with pytest.raises(error, match=message):
        kx.run(kx.EnKF(5, **settings), SMALL, np.zeros((2, 9)), key=KEY)


def test_a_memory_with_no_place_is_refused_under_localisation():
    pair, method = kx.Normal(cov=linear.R2), kx.EnKF(5, distance=everywhere, radius=1)
    for process, errors in ((pair, noise.AR([0.5], pair)), (noise.AR([0.5], kx.Normal(std=1.0)), pair)):
        with pytest.raises(ValueError, match="With distance"):
            kx.run(method, linear.model_of(linear.A2, linear.H2, process, errors), np.zeros((2, 2)), key=KEY)


def largest_array(jaxpr):
    own = (np.prod(getattr(value.aval, "shape", ()), dtype=int) for step in jaxpr.eqns for value in step.outvars)
    return max([1, *own, *map(largest_array, subjaxprs(jaxpr))])


SITES = 5003
ZEROS = jnp.zeros(SITES)
LARGE = {
    "white": lambda: kx.StudentT(5.0, ZEROS, 1.0),
    "AR": lambda: noise.AR([0.5, 0.2], kx.Normal(ZEROS, std=0.6)),
    "sum": lambda: noise.Sum(
        noise.Sum(noise.PowerLaw(1.0, std=ZEROS + 1, span=3), noise.Bias(ZEROS + 1)), lasting(SITES)
    ),
    "switching": lambda: noise.Switching(
        [[0.9, 0.1], [0.2, 0.8]], [kx.Normal(std=1.0), kx.Laplace(1.0, 2.0)], size=SITES
    ),
    "outliers": lambda: kx.Independent(kx.Mixture([9, 1], [kx.Normal(std=1.0), kx.Normal(std=9.0)]), SITES),
    "counts": lambda: noise.Reading(lambda x, k, u: kx.Poisson(jnp.exp(x))),
}


@pytest.mark.long
@pytest.mark.parametrize("name", LARGE)
def test_no_call_traces_a_matrix_of_a_large_state(name):
    local = kx.EnKF(4, distance=ring(SITES), radius=2, lag=2)

    def calls(ys):
        model = kx.systems.lorenz96(SITES, measurement_noise=LARGE[name](), process_noise=lasting(SITES))
        found = [
            kx.simulate(model, 3, key=KEY),
            kx.diagnose(local, model, ys, key=KEY),
            kx.smooth(kx.EnKF(4), model, ys, key=KEY),
        ]
        found.append(jax.grad(lambda model: kx.log_likelihood(local, model, ys, key=KEY))(model))
        found.append(kx.forecast(local, model, ys, steps=1, key=KEY, readings=True))
        found.append(kx.run(local, kx.forget_memory(model), ys, key=KEY) if name == "AR" else None)
        if name == "white":
            model = kx.systems.lorenz96(SITES, measurement_noise=LARGE[name]())
            found.append(kx.run(kx.ParticleFilter(8, keep_cov=False), model, ys, key=KEY))
        return found

    assert largest_array(jax.make_jaxpr(calls)(jnp.zeros((3, SITES))).jaxpr) < SITES**2 / 4


def test_a_covariance_that_is_not_kept_says_how_to_get_it():
    model = kx.systems.lorenz96(200)
    truth = kx.simulate(model, 3, key=KEY)
    estimate = kx.run(kx.EnKF(5), model, truth.measurements, key=KEY)
    for asking in (lambda: estimate.cov, lambda: estimate[1:].cov, lambda: kx.metrics.nees(estimate, truth)):
        with pytest.raises(AttributeError, match="keep_cov=True"):
            asking()
    assert estimate.to_frame().shape == (3, 402) and "200 components" in repr(estimate)
    assert 0 < kx.metrics.coverage(estimate, truth) <= 1


@pytest.mark.long
@pytest.mark.parametrize(
    "make",
    [
        lambda keep: kx.EnKF(8, keep_cov=keep),
        lambda keep: kx.ParticleFilter(64, keep_cov=keep),
        lambda keep: kx.ParticleFilter(64, gaussian=[1], keep_cov=keep),
        lambda keep: kx.KCQF(256, 2, per_component=True, keep_cov=keep, block_size=512),
        lambda keep: kx.KCQF(256, "all", keep_cov=keep),
    ],
)
def test_leaving_the_covariance_out_changes_nothing_else(make):
    system, model = linear.vector()
    for call in (kx.run, kx.smooth):
        whole, lean = (call(make(keep), model, system.readings(gaps=0.2), key=KEY) for keep in (True, False))
        np.testing.assert_allclose([lean.mean, lean.std], [whole.mean, whole.std], atol=1e-4)
        assert not hasattr(lean, "cov") and (lean.status == whole.status).all()


@pytest.mark.long
def test_an_ar_noise_of_many_channels_is_the_one_with_whole_tables(monkeypatch, tmp_path):
    """Earlier releases kept whole tables at every size, also in the prepared filters that users saved."""
    pair = noise.AR([[0.5, -0.3], [0.2, 0.1]], kx.Normal([0.1, -0.2], std=[0.5, 1.0]))
    model, ys = linear.model_of(linear.A2, linear.H2, pair, pair), linear.vector()[0].readings(gaps=0.2)

    def results():
        jax.clear_caches()
        methods = kx.EKF(), kx.KCQF(256, 3), kx.EnKF(16)
        return [kx.run(method, model, ys, key=KEY) for method in methods], kx.prepare(
            methods[1], model, steps=12, key=KEY
        )

    whole, saved = results()
    eqx.tree_serialise_leaves(tmp_path / "old.eqx", saved)
    monkeypatch.setattr(noise.autoregressive, "MANY_ENTRIES", 1)
    by_channel, like = results()
    assert like.system.process_noise.stationary.shape == (2, 2, 2)
    for ours, theirs in zip([*by_channel, kx.load(tmp_path / "old.eqx", like)(ys)], [*whole, whole[1]], strict=True):
        assert_same(ours, theirs)
    jax.clear_caches()


@pytest.mark.long
@pytest.mark.parametrize("distance", [None, everywhere])
def test_the_smoother_inflates_each_row_once(distance):
    model = linear.model_of(0.9, 1.0, kx.Normal(std=[1.0]), kx.Normal(std=[1.0]))
    method = kx.EnKF(500, inflation=1.05, lag=50, distance=distance, radius=distance and 1.0)
    exact = kx.smooth(kx.EKF(), model, np.zeros(100)).std
    # The inflation adds under 5%, and a standard deviation of 500 members has an error of 3%.
    np.testing.assert_allclose(kx.smooth(method, model, np.zeros(100), key=KEY).std, exact, rtol=0.05 + 4 * 0.032)


@pytest.mark.optimised
@pytest.mark.long
def test_a_component_that_no_reading_narrows_is_not_inflated():
    model = linear.model_of(np.eye(2), [1.0, 0.0], kx.Normal(var=[1.0, 0.01]), kx.Normal(std=[1.0]))
    few, many = (kx.run(kx.EnKF(n, inflation=1.02), model, np.zeros(500), key=KEY)[-1] for n in (20, 2000))
    assert few.std[1] < 2 * 6**0.5  # chance correlations make so few members too sure, if anything
    np.testing.assert_allclose([many.mean[1], many.std[1]], [0, 6**0.5], atol=5 * (6 / 2000) ** 0.5)


@pytest.mark.long
@pytest.mark.parametrize("members", [4, 5])
def test_a_rotation_moves_the_members_and_keeps_their_moments(members):
    system, model = linear.vector()
    turned, plain = (
        kx.run(kx.EnKF(members, keep_samples=True, rotate=rotate), model, system.readings()[:1], key=KEY)
        for rotate in (None, False)
    )
    assert_same(turned, plain)
    assert abs(turned.posterior.samples - plain.posterior.samples).max() > 0.01


def lorenz63(x, w, k, u):
    def slope(x):
        return jnp.stack([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])

    def runge_kutta(_, x):
        c = slope(x + 0.005 * (b := slope(x + 0.005 * (a := slope(x)))))
        return x + 0.01 / 6 * (a + 2 * b + 2 * c + slope(x + 0.01 * c))

    return jax.lax.fori_loop(0, 25, runge_kutta, x)


@pytest.mark.optimised
@pytest.mark.long
def test_many_members_reach_the_published_error_on_lorenz63():
    """DAPPER's sakov2012 gives 0.56 with 100 members."""
    start, errors = kx.Normal([1.509, -1.531, 25.46], var=2.0), kx.Normal(jnp.zeros(3), var=2.0)
    model = kx.Model(start, lorenz63, kx.Normal(std=0.0), lambda x, k, u: x, errors)
    truth = kx.simulate(model, 1000, runs=8, key=KEY)
    estimates = kx.run_batch(kx.EnKF(100, inflation=1.01), model, truth.measurements, key=KEY)
    linear.assert_mean_is(np.sqrt(np.mean((estimates.mean - truth.states)[:, 64:] ** 2, -1)).mean(1), 0.55)


@pytest.mark.optimised
@pytest.mark.long
def test_the_flag_of_a_passing_error_passes_too():
    model, method = kx.systems.lorenz96(), kx.EnKF(7, inflation=1.04, distance=ring(40), radius=7.3)
    ys = np.array(kx.simulate(model, 3000, runs=4, key=KEY).measurements)
    assert kx.run_batch(method, model, ys, key=KEY).ok.mean() > 0.95
    ys[:, 500, 0] += 12
    flagged = ~kx.run_batch(method, model, ys, key=KEY).ok
    assert flagged[:, 500:520].all() and flagged[:, 800:1000].mean() < 0.3


@pytest.mark.long
@pytest.mark.parametrize("name", ["many members", "many ensembles"])
def test_paths_have_the_smoothers_moments_between_all_rows(name):
    """The lag is shorter than the run, so rows leave the smoother while the members are still being rotated.

    The ensembles' own error, of about one over their members, is allowed for besides that of the paths.
    """
    system, model = linear.scalar()
    ys, members, count = system.readings(gaps=0.2), 2000 if name == "many members" else 200, 1900
    seen = ~np.isnan(ys[:, 0])
    gain = np.linalg.solve(system.yy[np.ix_(seen, seen)], system.xy[:, seen].T).T
    mean, cov = gain @ ys[seen, 0], system.xx - gain @ system.xy[:, seen].T
    paths, status = kx.sample_paths(kx.EnKF(members, lag=5), model, ys, n_paths=count, key=KEY, with_status=True)
    assert paths.shape == (count, len(ys), 1) and not status.any() and len(np.unique(paths[:, 0])) > count - 3
    error, std = 5 / np.sqrt(count) + 10 / members, np.sqrt(np.diag(cov))
    np.testing.assert_array_less(np.abs(paths[..., 0].mean(0) - mean), error * std)
    np.testing.assert_array_less(np.abs(np.cov(paths[..., 0].T) - cov), 2**0.5 * error * np.outer(std, std))
