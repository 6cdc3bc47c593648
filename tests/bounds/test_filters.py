"""The sets hold the state and are nearly as narrow as can be, and readings that break their bounds are flagged."""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kcqf_jax as kx
from benchmarks import bounded_problems as problems
from benchmarks.bounded_problems import within

from ..linear import KEY

ZONOTOPE, BOXES = kx.ZonotopeFilter(), kx.BoxFilter(64)
BOTH = pytest.mark.parametrize("method", [ZONOTOPE, BOXES], ids=["zonotope", "boxes"])
TANKS = Path(os.environ.get("KCQF_DATA", Path(__file__).parents[3] / "shared" / "data"), "tanks", "readings.csv")


def walk(x, w, k, u):
    return x + w


def itself(x, k, u):
    return x


def level(errors=None):
    return kx.Model(within(5.0), walk, within(0.1), itself, within(0.5) if errors is None else errors)


def exact_level(ys):
    """A walk's set is an interval. A reading that misses it is left out."""
    lower, upper, found = -5.0, 5.0, []
    for y in ys:
        lower, upper = lower - 0.1, upper + 0.1
        if lower <= y + 0.5 and y - 0.5 <= upper:
            lower, upper = max(lower, y - 0.5), min(upper, y + 0.5)
        found.append((lower, upper))
    return np.transpose(found)


@pytest.mark.long_except("zonotope")
@BOTH
def test_a_walk_gets_its_exact_interval_and_a_wild_reading_is_left_out(method):
    ys = np.array([1.0, 1.7, np.nan, 0.8, 9.0, 1.2, 1.6])
    with pytest.warns(kx.FilterWarning, match="IMPOSSIBLE at step 4.*broken its bounds"):
        found = kx.run(method, level(), ys)
    lower, upper = exact_level(ys)
    assert np.flatnonzero(~found.ok).tolist() == [4]
    assert (found.lower <= lower).all() and (upper <= found.upper).all() and (found.width < upper - lower + 1e-3).all()


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("method", [kx.ZonotopeFilter(4, 2), kx.BoxFilter(8)], ids=["zonotope", "boxes"])
def test_the_state_of_a_random_problem_is_never_outside(method):
    """`benchmarks.bounds` takes a million steps."""
    outside, impossible, _, widths = problems.on_random_problems(method, 400, 200)
    assert not outside.any() and not impossible.any() and np.median(widths) < 1.5


@pytest.mark.long
@pytest.mark.parametrize(
    "model, method, most",
    [
        (problems.example_a, kx.BoxFilter(256), 1.02),
        (problems.two_species, ZONOTOPE, 1.3),
        (problems.two_species, kx.BoxFilter(), 1.3),
    ],
    ids=["A", "species by a zonotope", "species by boxes"],
)
def test_the_widths_are_near_those_of_feasible_samples(model, method, most):
    ys = kx.simulate(model(), 40, key=KEY).measurements
    ratios = kx.run(method, model(), ys).width / problems.widths_of_samples(model(), ys, 100_000)
    assert (ratios > 0.999).all() and (ratios.mean(0) < most).all()


@pytest.mark.long
def test_key_readings_bring_a_tracker_near_its_linear_programs():
    ys, rows = kx.simulate(problems.tracker(), 100, key=KEY).measurements, np.arange(3, 100, 4)
    lower, upper = problems.bounds_by_programs(ys, rows).swapaxes(0, 1)
    keyed, folded = (kx.run(kx.ZonotopeFilter(n_keys=keys), problems.tracker(), ys)[rows] for keys in (4, 0))
    assert (keyed.lower <= lower).all() and (upper <= keyed.upper).all()
    np.testing.assert_array_less(kx.metrics.mean_width(keyed) / (upper - lower).mean(0), [1.2, 1.2, 1.5, 1.5])
    np.testing.assert_array_less(kx.metrics.mean_width(keyed), kx.metrics.mean_width(folded))


@pytest.mark.long
@pytest.mark.skipif(not TANKS.exists(), reason="needs the tanks' data; set KCQF_DATA")
def test_the_tanks_are_narrower_than_coras_and_no_narrower_than_paths_that_were_found():
    model, ys, inputs = problems.tanks(np.loadtxt(TANKS, delimiter=",", skiprows=1))
    widths = kx.run(ZONOTOPE, model, ys, inputs=inputs).width[-1]
    assert (widths < 1.05 * problems.CORA).all() and (widths < 0.6 * problems.CORA).sum() >= 3
    np.testing.assert_array_less([0.190, 0.191, 5.76, 0.189, 0.132, 7.50], widths)


@pytest.mark.long
@pytest.mark.parametrize("method", [ZONOTOPE, kx.BoxFilter(4096)], ids=["zonotope", "boxes"])
def test_a_limit_on_the_change_narrows_the_set(method):
    """The state is 1 and then -1 times a constant, so an error that cannot follow shows it."""
    flipping = lambda errors: kx.Model(within(1.0), lambda x, w, k, u: w - x, within(0.0), itself, errors)
    free, slow = (kx.run(method, flipping(own), np.zeros(6)) for own in (within(1.0), within(1.0, change=0.1)))
    assert free.width[-1] > 1.99 and 0.1 <= slow.width[-1] < 0.15


@pytest.mark.long
@BOTH
def test_of_two_sensors_only_one_that_is_impossible_alone_is_left_out(method):
    model = kx.Model(within(1.0), walk, within(0.0), lambda x, k, u: jnp.stack([x, x]), within(0.2, 2))
    found = kx.run(method, model, [[-0.7, 0.7], [0.5, 5.0], [0.4, 0.6]])
    assert found.status.tolist() == [kx.Status.IMPOSSIBLE, kx.Status.IMPOSSIBLE, 0]
    np.testing.assert_allclose([found.lower, found.upper], [[-1, 0.3, 0.4], [1, 0.7, 0.6]], atol=1e-3)


@pytest.mark.long
def test_a_zonotope_finds_a_place_from_a_start_that_holds_its_beacons():
    beacons = jnp.array([[0.0, 0.0], [4.0, 0.0], [0.0, 4.0]])
    ranges = lambda x, k, u: jnp.linalg.norm(x[None] - beacons, axis=1)
    model = kx.Model(within(50.0, 2), walk, within(0.01, 2), ranges, within(0.05, 3))
    found = kx.run(ZONOTOPE, model, jnp.tile(ranges(jnp.array([1.0, 2.5]), 0, None), (10, 1)))
    assert found.ok.all() and kx.metrics.containment(found, np.tile([1.0, 2.5], (10, 1))) == 1
    assert (found.width[-1] < 1.5 * 0.165).all()  # the first two rings alone leave that much of x


@pytest.mark.long
@BOTH
def test_a_pole_makes_the_set_unbounded_until_a_reading_comes(method):
    model = kx.Model(within(1.0), lambda x, w, k, u: 1 / x + w, within(0.1), itself, within(0.5))
    with pytest.warns(kx.FilterWarning, match="UNBOUNDED at steps 0, 1"):
        found = kx.run(method, model, [np.nan, np.nan, 2.0, np.nan])
    np.testing.assert_allclose(found.lower, [-np.inf, -np.inf, 1.5, 0.3], atol=1e-3)
    np.testing.assert_allclose(found.upper, [np.inf, np.inf, 2.5, 2 / 3 + 0.1], atol=1e-3)


@pytest.mark.long
@BOTH
def test_an_angle_is_followed_round_the_circle_under_a_tolerance_that_depends_on_the_value(method):
    def compass(x, k, u):
        return jnp.stack([jnp.cos(x), jnp.sin(x)])

    tolerance = kx.noise.Sum(lambda value, k, u: kx.Bounded(-0.05 * abs(value), 0.05 * abs(value)), within(0.02, 2))
    model = kx.Model(kx.Uniform(2.5, 3.5), walk, kx.Uniform(0.3, 0.5), compass, tolerance, angles=[0])
    truth = kx.simulate(model, 200, key=KEY, at_bounds=0.5)
    found = kx.run(method, model, truth.measurements)
    assert found.ok.all() and kx.metrics.containment(found, truth) == 1 and kx.metrics.mean_width(found) < 0.15
    assert kx.metrics.containment(found, truth.states + 0.3) == 0 and np.abs(found.middle).max() < 3.6


@pytest.mark.long
@BOTH
def test_a_width_has_the_gradient_of_its_closed_form(method):
    """A sensor of gain g leaves a width of 1 / g."""

    def width(gain):
        model = kx.Model(within(2.0), walk, within(0.1), lambda x, k, u: gain * x + 0 * jnp.sqrt(x + 2), within(0.5))
        return kx.run(method, model, [0.0, np.nan]).width[-1]

    assert float(jax.grad(width)(2.0)) == pytest.approx(-1 / 4, rel=0.01)
