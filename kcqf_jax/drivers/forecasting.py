"""Look ahead, at the states or at the readings to come."""

import math
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array

from .._support.checks import count, is_traced
from .._support.derivatives import detached
from .._support.draws import Draws, Seed, Stream, key_from_seed
from .._support.numerics import einsum, gram, largest_value
from .._support.spaces import Space
from .._support.trees import row_numbers, take, updated
from .._support.types import Given, Inputs, MaybeKey, Memory, ReadingVector, Row, Series, Vector
from ..data import Data, Labels, following, gather, read_times, shape_of
from ..engine.system import System
from ..estimate import Estimate, Variances, changed, spread_of, variances_in
from ..health.rows import Rows
from ..kernels.reductions import weighted_moments
from ..method import Method, PredictsReadings, ReadingsAhead
from ..method.abilities import require_distributions
from ..model import Model
from ..noise.log_density import require_distribution
from ..observation import TermKind, kind_of
from ..posterior import Posterior
from ..readings.ahead import readings_from_the_state
from ..record import Faults, with_faults
from .arguments import check_pair, key_for, own_keys
from .batch import Filtering, axes_for, execute_on, runs_in
from .pipeline import Hook, Report, Result, Route
from .report import warn_about

_DRAWS, _FEW_DRAWS = 8192, 256  # of each row's readings, at least. The second is for a filter of a large state.


class _LastRows(Report):
    """Every row's status, and a forecast's estimates. Those also get the flags of the row that they start from."""

    count: int = eqx.field(static=True)

    def result(self, system: System, estimate: Estimate, rows: Rows, key: Given) -> Result:
        first = (len(rows.numbers) if system.data_rows is None else system.data_rows) - self.count
        every_row, axis = super().result(system, estimate, rows, key).by_row, rows.ys.ndim - 2
        ahead = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, first, self.count, axis), every_row)
        return Result(estimate.status, changed(ahead, status=ahead.status | estimate.status[..., first - 1, None]))


def _described(system: System, ahead: ReadingsAhead, draws: Draws, row: Row, keep_cov: bool) -> Estimate:
    """The moments of the mixture of the samples' laws, and draws from it."""
    law_at, predicted, log_weights, unknown = ahead
    sound = (predicted < largest_value()).all(0)
    predicted = jnp.where(sound[None], predicted, detached(predicted[:, jnp.argmax(sound), None]))
    log_weights = jax.nn.log_softmax(jnp.where(sound, log_weights, -jnp.inf))
    weights, space = jnp.exp(log_weights), Space(law_at(predicted[:, 0])[0].period)

    def moments(prediction: Vector) -> tuple:
        law, origin = law_at(prediction)
        within = gram(law.moments()[1]) if keep_cov else Variances(law.channel_variances())
        return origin + law.channel_means(), within, law.finite_variance()

    def averaged(values: Array) -> Array:
        return einsum("s,s...->...", weights, jnp.where((weights > 0).reshape(-1, *[1] * (values.ndim - 1)), values, 0))

    has_own_laws = system.observation.depends or len(predicted) > system.channels
    means, within, finite = jax.vmap(moments, 1)(predicted)
    within = jax.tree.map(averaged, within) if has_own_laws else moments(predicted[:, 0])[1]
    means = jnp.where(weights[None] > 0, means.T, 0)
    mean, deviations = weighted_moments(space.unrolled(means, weights[None]), weights)
    mean, cov = space.wrapped(mean), jax.tree.map(jnp.add, spread_of(deviations, keep_cov), within)
    faults = Faults(not_finite=~(jnp.isfinite(mean).all() & jnp.isfinite(variances_in(cov)).all()))
    on_diagonal = jnp.eye(len(mean), dtype=bool) if keep_cov else True
    is_infinite = ~finite.all() if unknown is None else ~finite.all() | unknown[(None,) * keep_cov]
    cov = jax.tree.map(lambda values: jnp.where(on_diagonal & is_infinite, jnp.inf, values), cov)

    copies, noise = -(-draws.count // len(weights)), system.measurement_noise
    predicted, draws = jnp.tile(predicted, (1, copies)), updated(draws.part(1), count=copies * len(weights))
    if noise.white and kind_of(noise) is TermKind.DRAWS and not has_own_laws:  # its law is only a stand-in
        samples = predicted + noise.advance(noise.begin(draws.part(0)), draws.part(1), row)[1]
    else:

        def read(prediction: Vector, seed: Seed) -> ReadingVector:
            law, origin = law_at(prediction)
            return origin + law.sample(key_from_seed(seed)).reshape(-1)

        samples = jax.vmap(read, 1, 1)(predicted, draws.each(jax.random.key_data))
    samples = space.nearest_to(mean[:, None], samples)
    if unknown is not None:
        samples = jnp.where(unknown[:, None], jnp.where(samples < mean[:, None], -jnp.inf, jnp.inf), samples)
    posterior = Posterior(samples.T, jnp.tile(log_weights, copies) - math.log(copies))
    return with_faults(Estimate(mean, cov, jnp.int32(0), posterior=posterior), faults)


class _WithReadings(Route):
    """Filter row by row. The estimates of the readings ahead come back in the place of the states' samples."""

    def hook(self, method: Method) -> Hook:
        return partial(self._filter, method)

    def _filter(self, method: Method, system: System, ys: Series, inputs: Inputs, key: MaybeKey) -> Estimate:
        keep_cov = method.keeps_cov(system) or system.channels == 1
        draws = Draws.of(jax.random.key(0) if key is None else key, Stream.READINGS, _DRAWS if keep_cov else _FEW_DRAWS)

        def step(carry: Memory, item: tuple) -> tuple[Memory, Estimate]:
            carry, estimate = method.step(system, carry, *item)
            return carry, changed(estimate, posterior=None)

        rows, first = (ys, row_numbers(len(ys)), inputs), method.start(system, key, take(inputs, 0))
        last, filtered = lax.scan(step, first, take(rows, slice(-self.ahead)))

        def step_ahead(carry: Memory, item: tuple) -> tuple[Memory, tuple[Estimate, Estimate]]:
            (later, estimate), (_, row, u) = step(carry, item), item
            if isinstance(method, PredictsReadings):
                ahead = method.readings_ahead(system, carry, last, draws.at(row), row, u)
            else:
                ahead = readings_from_the_state(method, system, carry, draws.at(row), row, u)
            return later, (estimate, _described(system, ahead, draws.at(row), row, keep_cov))

        states, readings = lax.scan(step_ahead, last, take(rows, slice(-self.ahead, None)))[1]
        every_row = jax.tree.map(lambda *parts: jnp.concatenate(parts), filtered, states)
        return changed(every_row, posterior=readings)


class _Readings(Report):
    """As `_LastRows`, with the readings in the user's shapes."""

    def result(self, system: System, estimate: Estimate, rows: Rows, key: Given) -> Result:
        ahead: Given = estimate.posterior
        layout, first = system.reading_fields or system.reading_layout, len(rows.ys) - len(ahead.status)
        scalar, status = layout.shape == (), ahead.status | estimate.status[first:] | estimate.status[first - 1]
        posterior = Posterior(layout.unpack(ahead.posterior.samples), ahead.posterior.log_weights, scalar, layout)
        cov, ess = ahead.cov[:, 0, 0] if scalar else ahead._spread, take(estimate.ess, slice(first, None))
        return Result(estimate.status, Estimate(layout.unpack(ahead.mean), cov, status, ess, posterior=posterior))


def forecast(
    method: Method,
    model: Model,
    ys: Given,
    *,
    steps: int | None = None,
    key: Given = None,
    inputs: Inputs = None,
    times: Given = None,
    at: Given = None,
    readings: bool = False,
    batched: bool = False,
    per_run_inputs: bool = False,
    mesh: Mesh | None = None,
) -> Estimate:
    """Estimate the states after the data, or the readings to come.

    Args:
        method: a filter.
        model: the system. A noise of fixed length must cover the steps ahead too.
        ys: the readings, as for `run`.
        steps: how many steps to look ahead. A model that needs stamps goes on in the data's even steps, unless `times`
            or the inputs have stamps for the steps ahead too.
        key: a random seed from `jax.random.key`, for the methods that sample.
        inputs: with a row for each reading, and then one for each step ahead.
        times: as for `run`, or for `run_batch`.
        at: the times to look ahead to, in place of `steps`. They are in order, and not before the last reading.
            In a batch it is one row for all runs, or one for each.
        readings: describe the readings, noise included, in place of the states. The result's `posterior` then always
            holds at least 8,192 draws of each, so `posterior.quantile` gives their quantiles under any law. A noise
            with no variance gives a variance of inf.
        batched: `ys` has a runs axis, as for `run_batch`. Every run's steps ahead follow the batch's last row.
            With `readings`, the runs get their seeds as in `sample_paths`.
        per_run_inputs: as for `run_batch`.
        mesh: as for `run_batch`, or with `readings` as for `smooth`.

    Returns:
        An `Estimate` with the leading axis (steps,), or with `batched` the axes (runs, steps). Its `index` is `at`, or
        that of the inputs for the steps ahead, or continues a regular index of dates.

    Example:
        >>> kx.forecast(kx.EKF(), model, flow, steps=10).mean.shape
        (10,)
        >>> kx.forecast(kx.EKF(), model, flow, steps=10, readings=True).posterior.quantile([0.05, 0.95]).shape
        (10, 2)
    """
    check_pair(method, model)
    if readings:
        require_distributions(method, "forecast(readings=True)")
        require_distribution("forecast(readings=True)", model.measurement_noise)
    if (steps is None) == (at is None):
        raise TypeError(f"forecast takes one of steps and at, but got {'neither' if at is None else 'both'}.")
    axes = axes_for(batched, per_run_inputs, mesh)
    at = None if at is None else read_times("at", at, axes)
    steps = count("steps", steps) if at is None else shape_of(at)[-1]
    data = gather(model, ys, inputs, axes, own_inputs=per_run_inputs, times=times, at=at, ahead=steps)
    steps, runs = data.schedule.ahead, runs_in(data)  # more steps, if inputs change on the way
    if readings:
        call, key = (_WithReadings(ahead=steps, most_rows=0), _Readings()), own_keys(method, key, "forecast", runs)
    else:
        call, key = (Filtering(ahead=steps), _LastRows(steps)), key_for(method, key, runs)
    result = execute_on(data, *call, method, key, mesh)
    if not is_traced(result) and result.by_row.is_fully_addressable:
        of_data = np.asarray(result.by_row)[..., : data.steps]
        warn_about(jax.device_put(np.concatenate([of_data, result.overall.status], -1)))
    ahead = data.at_wanted_times(result.overall, data.steps)
    if data.ahead:
        return _labelled(ahead, data)
    return changed(ahead, index=following(data.index, steps) if at is None else None)


def _labelled(ahead: Estimate, data: Data) -> Estimate:
    """With the stamps of the steps ahead."""
    first, each, runs = data.ahead[0], data.ahead, data.labels.runs
    is_label = first.in_a_column and data.schedule.times is None
    if len(each) > 1:
        return changed(ahead, _labels=Labels(each, runs, () if is_label else each))
    return changed(ahead, index=None if is_label else first.as_index, _labels=Labels(each, runs))
