"""The density update for a reading whose law depends on the state, as that of a count or of a return does.

For each channel, the state moves along the line on which that channel's law changes, and the model's own functions
give the likelihood at each point of it. Nothing is linearised but the line's direction. A channel's law may
depend on several of the numbers that `measurement` gives, such as a mean and a spread. Unless its traced operations
rule that out, a second direction is integrated over too. If a third matters, the row is flagged.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support.derivatives import detached
from .._support.extensions import dependence_of, is_entrywise
from .._support.extensions.plain import Dependence
from .._support.numerics import joined, matmul, padded, safe_divide, safe_log, safe_sqrt, wrap
from .._support.roots import Deviations, widened
from .._support.trees import take
from .._support.types import Channel, ChannelMask, Inputs, Memory, Prediction, ReadingVector, Row, Scalar, Truth, Vector
from ..distributions import Distribution
from ..distributions.foreign import is_users_own, with_rough_moments
from ..distributions.structured import laws_by_channels
from ..engine.system import System
from ..kernels.conditioning import Gaussian
from ..kernels.directions import Direction, length_and_direction, with_moments_along
from ..kernels.quadrature import Weighed, mixed, mixture_of, weigh_normal
from ..kernels.transforms import points_with_moments_of
from ..observation import LawAt
from ..record import Innovation
from .agreement import Comparison, has_a_rival, usual_errors
from .by_density import as_update, dependent_channels, peak_at, through
from .by_moments import ByMoments
from .gaussian import Joint, Update, reading_by, space_of_readings
from .in_turn import Factor, Outcome, over_channels
from .moments import reading_moments
from .samples import tails_of_mixture

_OUTER_NODES, _OUTER_WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_LEAST_OUTER_VARIANCE = 0.25  # that those nodes resolve
_POINTS_FOR_TAILS = 4096
_SECANT = 0.5  # standard deviations
_MOST_LEFT_OUT = 0.3  # of the log-likelihood's slope, as a share and for each standard deviation


@dataclasses.dataclass(frozen=True)
class _OneReading:
    """One channel's reading, as a function of what `measurement` gives."""

    law_at: LawAt
    leaf: int  # of a pytree of laws
    channel: Channel  # within that leaf
    y: Scalar
    read: Truth

    def parts(self, predicted: Prediction) -> tuple[list[tuple[Vector, Distribution]], Scalar]:
        """What its law is mixed from, and the draw that it would be."""
        law, origin = self.law_at(predicted)
        channels, own = laws_by_channels(law)[self.leaf]
        return own.mixed_from(), self.y - origin[channels][self.channel]

    def log_likelihood(self, part: int, predicted: Prediction) -> Scalar:
        parts, value = self.parts(predicted)
        return safe_log(parts[part][0][self.channel]) + parts[part][1].channel_log_prob(value, self.channel)

    def offset_and_std(self, part: int, predicted: Prediction) -> tuple[Scalar, Scalar]:
        """How far the reading lies from that part's mean, and its standard deviation."""
        parts, value = self.parts(predicted)
        law = parts[part][1]
        offset = wrap(value - law.channel_means()[self.channel], take(law.period, self.channel))
        found = offset, law.channel_stds()[self.channel]
        return found if law.closed_form else detached(found)

    def clues(self, predicted: Prediction) -> Float[Array, "2"]:
        """Two numbers whose slopes tell where its law changes: its mean, and the likelihood."""
        law, origin = self.law_at(predicted)
        channels, own = laws_by_channels(law)[self.leaf]
        start = origin[channels][self.channel]
        return jnp.stack(
            [start + own.channel_means()[self.channel], own.channel_log_prob(self.y - start, self.channel)]
        )


def _first_with_length(rows: Deviations, least: Float[Array, " rows"] | float, values: Deviations) -> Vector:
    """The row of `values` at the first of `rows` that is longer than `least`, or 0."""
    is_long = jnp.sum(detached(rows) ** 2, 1) > least**2
    is_first = is_long & (jnp.cumsum(is_long) == 1)
    return jnp.sum(jnp.where(is_first[:, None], values, 0), 0)


def _directions(
    reading: _OneReading, measure: Callable[[Vector], Prediction], state: Gaussian
) -> tuple[Vector, Direction, Direction, Truth]:
    """The slopes of the law's mean by the state, or failing that of its likelihood; their direction; one across it;
    and whether a third would matter."""
    # Uneven steps, so that no symmetry of the measurement hides a dependence.
    nearby = state.mean + matmul(state.root, jnp.cos(jnp.arange(state.root.shape[1]) + 0.5) / 2)
    slopes = jax.vmap(jax.jacfwd(lambda x: reading.clues(measure(x))))(jnp.stack([state.mean, nearby]))
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0).reshape(4, -1)
    rows = matmul(slopes, state.root)
    first = length_and_direction(_first_with_length(rows, 0.0, rows))[1]
    across = rows - matmul(rows, first)[:, None] * first[None]
    lengths = jnp.linalg.norm(detached(rows[1::2]), axis=1)
    second = length_and_direction(_first_with_length(across[1::2], 1e-3 * lengths, across[1::2]))[1]
    left_out = jnp.linalg.norm(detached(across[3] - matmul(across[3], second) * second))
    falls_short = reading.read & (left_out > _MOST_LEFT_OUT * jnp.maximum(lengths[1], 1))
    return _first_with_length(rows, 0.0, slopes), first, second, falls_short


def _rough_law_at(system: System, row: Row, u: Inputs, predicted: Prediction) -> tuple[Distribution, Vector]:
    law, origin = system.reading_law(predicted, row, u)
    return with_rough_moments(law), origin


def rough_moments_given(system: System, row: Row, u: Inputs, x: Vector) -> tuple[ReadingVector, ReadingVector]:
    """The mean and the variance of each channel's reading, given the state."""
    return reading_moments(partial(_rough_law_at, system, row, u), system.measurement(x, row, u))


@dataclasses.dataclass(frozen=True)
class ByOwnLaw(ByMoments):
    """The law's moments serve only to look for its peak and to scale the checks, so rough ones do."""

    def linearised_part(self) -> None:
        return None

    def joint(self, prior: Gaussian, row: Row, u: Inputs) -> Joint:
        """Only the checks use its reading."""
        system, state = self.system, take(prior, slice(self.system.state_size))
        space = space_of_readings(system, state.mean, row, u)
        moments = partial(rough_moments_given, system, row, u)
        reading, magnitudes = reading_by(self.transform, lambda x: moments(x)[0], detached(state), space)
        stds = safe_sqrt(moments(detached(state.mean))[1])
        return Joint(*prior, *reading, magnitudes, reading.root[:, :0], space, stds)

    def _reads_one_number(self, row: Row, u: Inputs) -> bool:
        """Whether each channel's law is sure to depend on one entry of the prediction: the only one, or its own."""
        system = self.system
        if system.prediction_size == 1:
            return True
        if not system.predicts_readings or len(laws_by_channels(law := system.example_law(u))) > 1 or is_users_own(law):
            return False
        return is_entrywise(lambda predicted: system.reading_law(predicted, row, u), jnp.ones(system.prediction_size))

    def _compared(self, belief: Gaussian, y: ReadingVector, row: Row, u: Inputs) -> Comparison:
        joint = self.joint(detached(belief), row, u)
        predicted = self.system.measurement(joint.mean[: self.system.state_size], row, u)
        law, origin = _rough_law_at(self.system, row, u, predicted)
        each = (usual_errors([own], jnp.ones((1, 1))) for _, own in laws_by_channels(law))
        centres, stds = (joined(part) for part in zip(*each, strict=True))
        return Comparison(joint.readings, joint.space.difference(y, origin + centres), stds, ~jnp.isnan(y))

    def _along(self, reading: _OneReading, predict: Callable[[Scalar], Prediction]) -> Weighed:
        """`predict` gives what `measurement` does at each z."""
        here, there, parts = predict(jnp.zeros(())), predict(jnp.asarray(_SECANT, float)), []
        for part in range(count := len(reading.parts(here)[0])):
            (offset, std), (nearer, _) = (reading.offset_and_std(part, predicted) for predicted in (here, there))
            log_likelihood = jax.vmap(lambda z, part=part: reading.log_likelihood(part, predict(z)))
            peak = peak_at(offset, (offset - nearer) / _SECANT, std)
            parts.append(weigh_normal(self.system.form, log_likelihood, peak, reading.read))
        weighed = mixture_of([jnp.asarray(1 / count, float)] * count, parts)  # their likelihoods hold their chances
        return weighed._replace(log_total=weighed.log_total + math.log(count) * reading.read)

    def _in_the_state(
        self, reading: _OneReading, belief: Gaussian, one_number: bool, row: Row, u: Inputs
    ) -> tuple[Gaussian, Weighed, Vector | None]:
        """Also the loadings of the one direction, if there is only one."""
        system, measure = self.system, partial(self.system.measurement, row=row, u=u)
        state = take(belief, slice(system.state_size))
        if system.state_size == 1:
            slopes, first, second, falls_short = jnp.ones(1), length_and_direction(state.root[0])[1], None, False
        else:
            slopes, first, second, falls_short = _directions(reading, measure, state)
        step = jnp.sum(state.root * first[None], 1)
        if second is None or one_number:
            weighed = self._along(reading, lambda z: measure(state.mean + z * step))
            loadings = padded(slopes, (0, len(belief.mean) - len(slopes)))
            return with_moments_along(belief, first, weighed.mean, weighed.variance), weighed, loadings

        across, nodes = matmul(state.root, second), jnp.asarray(_OUTER_NODES, float)
        lines = jax.vmap(lambda t: self._along(reading, lambda z: measure(state.mean + z * step + t * across)))(nodes)
        weighed, shares = mixed(jnp.asarray(_OUTER_WEIGHTS / _OUTER_WEIGHTS.sum(), float), lines)
        mean = jnp.sum(shares * nodes)
        offsets = nodes - mean
        variance = jnp.sum(shares * offsets**2)
        slope = safe_divide(jnp.sum(shares * offsets * (lines.mean - weighed.mean)), variance)
        left = jnp.sum(shares * (lines.variance + (lines.mean - weighed.mean - slope * offsets) ** 2))
        # The second variable takes its new moments, and the first follows it by `slope` and then takes its own.
        of_first, of_second, std = matmul(belief.root, first), matmul(belief.root, second), safe_sqrt(variance)
        root = belief.root + jnp.outer(of_first * slope * std + of_second * (std - 1), second)
        belief = with_moments_along(Gaussian(belief.mean + of_second * mean, root), first, weighed.mean, left)
        unresolved = weighed.unresolved | falls_short | (variance < _LEAST_OUTER_VARIANCE)
        return belief, weighed._replace(unresolved=unresolved), None

    def _in_its_prediction(
        self, reading: _OneReading, normals: Gaussian, image: Gaussian, place: Channel
    ) -> tuple[Gaussian, Weighed, Vector | None]:
        """The same result for an affine `measurement`, which then need not be evaluated again for each channel."""
        slope, direction = length_and_direction(matmul(image.root[place], normals.root))
        centre, is_own = (
            image.mean[place] + matmul(image.root[place], normals.mean),
            jnp.arange(len(image.mean)) == place,
        )
        weighed = self._along(reading, lambda z: jnp.where(is_own, centre + slope * z, image.mean))
        return with_moments_along(normals, direction, weighed.mean, weighed.variance), weighed, image.root[place]

    @jax.named_scope("update")
    def update(
        self, joint: Joint, regimes: Memory, y: ReadingVector, row: Row, u: Inputs, read: ChannelMask | None = None
    ) -> Update:
        system, prior, image, outcomes = self.system, Gaussian(joint.mean, joint.states), None, []
        belief, measure, one_number = prior, partial(system.measurement, row=row, u=u), self._reads_one_number(row, u)
        has_many = one_number and system.predicts_readings and system.observation.has_many_channels
        if has_many and dependence_of(measure, jnp.zeros(system.state_size)) <= Dependence.AFFINE:
            image = reading_by(self.transform, measure, joint.state(system.state_size), joint.space)[0]
            belief = Gaussian(jnp.zeros(image.root.shape[1]), jnp.eye(image.root.shape[1]))

        def step(
            leaf: int, first: int, belief: Gaussian, channel: Channel, y: Scalar, wanted: Truth | bool
        ) -> tuple[Gaussian, Outcome, Factor | None]:
            reading = _OneReading(
                partial(_rough_law_at, system, row, u), leaf, channel, jnp.nan_to_num(y), ~jnp.isnan(y) & wanted
            )
            if image is None:
                belief, weighed, loadings = self._in_the_state(reading, belief, one_number, row, u)
            else:
                belief, weighed, loadings = self._in_its_prediction(reading, belief, image, first + channel)
            factor = None if loadings is None else Factor.of(loadings, belief, weighed)
            return belief, Outcome(weighed.log_total, weighed.unresolved), factor

        before = self._compared(prior, y, row, u) if system.channels > 1 else None
        for leaf, (channels, law) in enumerate(laws_by_channels(system.example_law(u))):
            if not law.independent:
                raise dependent_channels()
            of_leaf = partial(step, leaf, channels.start)
            compared = None if before is None else partial(take, before, channels)
            belief, outcome = over_channels(of_leaf, belief, law.size, y[channels], compared)
            outcomes.append(outcome)
        if image is not None:
            shift, root = through(widened(joint.states, len(belief.mean)), belief)
            belief = Gaussian(joint.mean + shift, root)
        if before is None or not system.wants_status:
            return as_update(belief, outcomes, None)
        return as_update(belief, outcomes, has_a_rival(before, self._compared(belief, y, row, u)))

    def innovation(
        self, joint: Joint, regimes: Memory, update: Update, y: ReadingVector, row: Row, u: Inputs
    ) -> Innovation:
        tails = None
        if self.system.wants_tails:
            points = points_with_moments_of(joint.state(self.system.state_size), jax.random.key(0), _POINTS_FOR_TAILS)
            tails = tails_of_mixture(*self.readings_at(points, regimes, row, u), jnp.ones(points.shape[1]), y)
        moments = joint.reading_moments().against(y)
        return Innovation(moments, reliable=jnp.asarray(True), tails=tails, only_moments=True, by_density=True)
