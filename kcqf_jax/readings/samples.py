"""The readings as weighted samples predict them."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support.forms import Form
from .._support.numerics import finite_peak
from .._support.spaces import Space
from .._support.tracing import inlined
from .._support.types import PerSample, Predicted, ReadingVector, Scalar, Values, Vector
from ..engine.system import System
from ..kernels.fused import weighted_sums
from ..kernels.reductions import sums_together
from ..method import Split
from ..method.split import UNSPLIT
from ..observation import LawAt
from ..record import Tails
from .moments import Expected, predicted_std, reading_moments

_GRID = np.linspace(-6, 6, 241)
Total = Callable[[Values], Values]  # adds up the sums of several devices


def expected_from_samples(
    system: System,
    law_at: LawAt,
    predicted: Predicted,
    log_weights: PerSample,
    split: Split = UNSPLIT,
    peak: float | None = None,
) -> tuple[Expected, Scalar]:
    """The readings' moments, and the log of the weights' sum. `peak` is near the largest log weight, if known."""
    space = Space(law_at(predicted[:, 0])[0].period)

    def moments(values: Float[Array, "size samples"]) -> tuple[Vector, Vector, Scalar]:
        if system.form.accelerator and not space.has_angles and split.axis is None:
            return _fused_moments(system.form, values, log_weights)
        top = finite_peak(split.largest(log_weights.max())) if peak is None else peak
        mean, variance, total = _weighted_moments(values, jnp.exp(log_weights - top), space, split.total)
        return mean, variance, top + jnp.log(total)

    if not system.predicts_readings or len(predicted) > system.channels:
        # The means of the laws stand for the predictions.
        means, variances = map(jnp.nan_to_num, jax.vmap(partial(reading_moments, law_at), 1, 1)(predicted))
        mean, variance, log_total = moments(means)
        noise = split.total(jnp.sum(jnp.exp(log_weights - log_total)[None] * variances, -1))
        return Expected(mean, variance, noise, space), log_total
    mean, variance, log_total = moments(predicted)
    centre, noise = reading_moments(law_at, mean)
    if system.observation.depends:
        variance = (reading_moments(law_at, mean + jnp.sqrt(variance))[0] - centre) ** 2
    return Expected(centre, variance, noise, space), log_total


def _fused_moments(
    form: Form, values: Float[Array, "size samples"], log_weights: PerSample
) -> tuple[Vector, Vector, Scalar]:
    """Each row's mean and variance, and the log of the weights' sum, in one kernel. With no weight the mean is NaN."""
    sums = jax.vmap(partial(weighted_sums, form), (None, 0))(log_weights, values[:, None])
    mean = jnp.where(sums.peak > -jnp.inf, sums.mean[:, 0], jnp.nan)
    return mean, sums.cov[:, 0, 0], sums.peak[0] + jnp.log(sums.total[0])


@inlined
def _weighted_moments(
    values: Float[Array, "size samples"], weights: PerSample, space: Space, total: Total
) -> tuple[Vector, Vector, Float[Array, ""]]:
    """Each row's mean and variance, round the circle for an angle, and the sum of the weights."""
    weights = jnp.broadcast_to(weights, values.shape)
    counted = jnp.where(weights > 0, values, 0)
    if space.has_angles:
        counted = space.nearest_to(space.direction(counted, weights, total=total), counted)
    weight, first = map(total, sums_together(weights, weights * counted))
    mean = first / weight
    deviations = counted - mean[:, None]
    return mean, total(sums_together(weights * deviations**2, weights)[0]) / weight, weight[0]


def tails_of_mixture(
    law_at: LawAt, predicted: Float[Array, "size samples"], weights: PerSample, y: ReadingVector
) -> Tails:
    """Where the readings lie in the mixture of the samples' laws."""

    def of_sample(prediction: Vector) -> tuple[ReadingVector, ReadingVector]:
        law, origin = law_at(prediction)
        return law.tails(jnp.nan_to_num(y) - origin)

    below, above = jax.vmap(of_sample, 1, 1)(predicted)
    weights = jnp.where(jnp.isnan(below + above), 0, weights[None])
    return Tails(*(jnp.nansum(weights * side, -1) / weights.sum(-1) for side in (below, above)))


def tails_about_a_gaussian(law_at: LawAt, y: ReadingVector, mean: Vector, std: Vector) -> Tails:
    """For a noise of any law, where what `measurement` gives is Gaussian."""
    grid = jnp.asarray(_GRID, float)
    return tails_of_mixture(law_at, mean[:, None] + std[:, None] * grid[None], jax.nn.softmax(-(grid**2) / 2), y)


def tails_of_samples(
    system: System, law_at: LawAt, predicted: Predicted, log_weights: PerSample, y: ReadingVector
) -> Tails:
    """The same, with the standardised residual from all of the samples."""
    expected = expected_from_samples(system, law_at, predicted, log_weights)[0]
    residual, signal, noise = expected.against(y)
    tails = tails_of_mixture(law_at, predicted, jax.nn.softmax(log_weights), y)
    return tails._replace(z=residual / predicted_std(signal + noise, y))
