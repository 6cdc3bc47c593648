"""How the particle filter weighs a particle by a row's readings, for each kind of measurement noise."""

import functools
import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._support.derivatives import detached
from .._support.draws import Draws
from .._support.numerics import finite_peak, joined, matmul, push, safe_divide, safe_log
from .._support.types import ChannelMask, Inputs, PerSample, Predicted, ReadingVector, Row, Vector
from ..distributions.base import Distribution
from ..distributions.compound import on_circle
from ..engine.system import System
from ..noise import AR, Noise, Switching
from ..observation import LawAt, fixed_law
from ..observation.description import side_by_side
from ..readings.tracking import Remembered, first_tracked, having_seen, next_value
from ..record import Faults


class Seen(NamedTuple):
    """A row's readings, and the particles that they weigh."""

    predicted: Predicted
    log_weights: PerSample  # from before the readings
    y: ReadingVector
    draws: Draws
    row: Row
    u: Inputs


class Weighed(NamedTuple):
    """Each particle's density of a row's readings, and the law that it came from."""

    log_density: PerSample
    law_at: LawAt
    predicted: Predicted  # what `law_at` takes: each particle's prediction, and after it whatever else its law needs
    remember: Callable[[ChannelMask], Remembered]  # given the channels that count in the end
    faults: Faults = Faults()  # of each particle


class Weighting(eqx.Module):
    """White noise with a density. The subclasses have memory."""

    system: System

    @property
    def only_moments(self) -> bool:
        """Whether a Gaussian stands in for the noise."""
        return False

    def begin(self, draws: Draws) -> Remembered:
        return Remembered(None)

    def weigh(self, past: Remembered, seen: Seen) -> Weighed:
        law_at = partial(self.system.reading_law, row=seen.row, u=seen.u)
        return self._by_law(law_at, seen.predicted, seen.y, lambda _: past)

    def _by_law(self, law_at: LawAt, predicted: Predicted, y: ReadingVector, remember: Callable) -> Weighed:
        return Weighed(self.system.observation.log_prob(law_at, predicted, y), law_at, predicted, remember)


class ByInnovations(Weighting):
    """AR noise that is not Gaussian. A particle keeps its last errors, and draws those that were not read."""

    noise: AR

    def begin(self, draws: Draws) -> Remembered:
        return Remembered(self.noise.begin(draws))

    def weigh(self, past: Remembered, seen: Seen) -> Weighed:
        unstable = 0 * self.noise.stationary.sum()  # NaN for explosive traced coefficients
        shift, law = self.noise.carried(past.own) + unstable, self.noise.innovation

        def remember(read: ChannelMask) -> Remembered:
            errors = jnp.nan_to_num(seen.y)[:, None] - seen.predicted
            return Remembered(push(past.own, jnp.where(read[:, None], errors, shift + seen.draws.sample(law))))

        return self._by_law(partial(fixed_law, law), seen.predicted + shift, seen.y, remember)


class Integrated(Weighting):
    """Gaussian noise, or the Gaussian with a noise's moments. Nothing of it is drawn."""

    noise: Noise
    n_keys: int | None

    @property
    def only_moments(self) -> bool:
        return not self.system.measurement_noise.gaussian

    def begin(self, draws: Draws) -> Remembered:
        return first_tracked(self.noise.state_space(jnp.int32(0), self.n_keys), draws.count)

    def weigh(self, past: Remembered, seen: Seen) -> Weighed:
        space, readings = self.noise.state_space(seen.row, self.n_keys), self.system.space_of_readings()
        shift, law = next_value(space, past)
        surprise = (jnp.nan_to_num(seen.y) - space.mean)[:, None] - seen.predicted - shift
        remember = partial(having_seen, space, past, readings.wrapped(surprise))
        return self._by_law(
            partial(fixed_law, on_circle(law, readings.period)), seen.predicted + shift, seen.y, remember
        )


class ByRegimes(Weighting):
    """A `Switching` noise. Each particle keeps the chances of the regimes, given the errors that it has seen."""

    noise: Switching

    def begin(self, draws: Draws) -> Remembered:
        return Remembered(jnp.repeat(self.noise.first_regimes()[..., None], draws.count, -1))

    def weigh(self, past: Remembered, seen: Seen) -> Weighed:
        noise, read = self.noise, ~jnp.isnan(seen.y)
        errors = self.system.space_of_readings().difference(jnp.nan_to_num(seen.y)[:, None], seen.predicted)

        def of_chains(law: Distribution, error: Vector) -> Vector:
            if noise.chains == 1:
                return law.marginal_log_prob(error, read)[None]
            return jnp.where(read, law.channel_log_probs(error), 0)

        logs = jnp.stack([jax.vmap(partial(of_chains, law), 1, 1)(errors) for law in noise.components])
        top = finite_peak(detached(jnp.where(past.own > 0, logs, -jnp.inf).max(0, keepdims=True)))
        weights = past.own * jnp.exp(jnp.minimum(logs - top, 80))
        total = weights.sum(0, keepdims=True)

        def remember(counted: ChannelMask) -> Remembered:
            chances = jnp.where(counted.any() & (total > 0), safe_divide(weights, total), past.own)
            return Remembered(noise.next_regimes(chances))

        law = noise.law_given(matmul(past.own, jax.nn.softmax(seen.log_weights)))
        return Weighed(jnp.sum(top + safe_log(total), (0, 1)), partial(fixed_law, law), seen.predicted, remember)


class WithDraws(Weighting):
    """A sum. The particles draw some terms, and are weighed by the density of what is left."""

    drawn: Noise
    left: Weighting

    def begin(self, draws: Draws) -> Remembered:
        return Remembered((self.drawn.begin(draws.part(0)), self.left.begin(draws.part(1)).own))

    def weigh(self, past: Remembered, seen: Seen) -> Weighed:
        memory, errors = self.drawn.advance(past.own[0], seen.draws.part(0), seen.row)
        predicted = self.system.observation.shifted(seen.predicted, errors)
        weighed = self.left.weigh(Remembered(past.own[1]), seen._replace(predicted=predicted, draws=seen.draws.part(1)))
        return weighed._replace(remember=lambda read: Remembered((memory, weighed.remember(read).own)))


class ByBlocks(Weighting):
    """A pytree of noises, each of which is weighed in its own way."""

    each: list[Weighting]

    @property
    def only_moments(self) -> bool:
        return any(weighting.only_moments for weighting in self.each)

    def begin(self, draws: Draws) -> Remembered:
        return _listed([weighting.begin(draws.part(i)) for i, weighting in enumerate(self.each)])

    def weigh(self, past: Remembered, seen: Seen) -> Weighed:
        blocks, found = self.system.observation.blocks, []
        for i, (weighting, block) in enumerate(zip(self.each, blocks, strict=True)):
            own = {"predicted": seen.predicted[block.entries], "y": seen.y[block.channels], "draws": seen.draws.part(i)}
            found.append(weighting.weigh(Remembered(past.own[i], past.shared[i]), seen._replace(**own)))

        def remember(read: ChannelMask) -> Remembered:
            return _listed([own.remember(read[block.channels]) for own, block in zip(found, blocks, strict=True)])

        # All blocks' predictions come first, and then whatever else their laws need.
        parts = [jnp.split(own.predicted, [block.prediction_size]) for own, block in zip(found, blocks, strict=True)]
        ends = itertools.pairwise(itertools.accumulate((len(rest) for _, rest in parts), initial=len(seen.predicted)))
        places = [np.r_[block.entries, slice(*bounds)] for block, bounds in zip(blocks, ends, strict=True)]
        return Weighed(
            jnp.stack([own.log_density for own in found]).sum(0),
            side_by_side([(own.law_at, entries) for own, entries in zip(found, places, strict=True)]),
            joined([part for side in zip(*parts, strict=True) for part in side]),
            remember,
            functools.reduce(Faults.joined, [own.faults for own in found]),
        )


def _listed(memories: list[Remembered]) -> Remembered:
    return Remembered([memory.own for memory in memories], [memory.shared for memory in memories])
