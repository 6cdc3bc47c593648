"""A bound measurement noise, block by block, and the law that it gives a reading."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._support.numerics import joined
from .._support.samples import over_samples
from .._support.types import ChannelMask, Inputs, PerSample, Predicted, Prediction, ReadingVector, Row, Scalar, Vector
from ..distributions import Distribution
from ..distributions.compound import on_circle, sum_of_laws
from ..distributions.structured import Structured
from ..noise import Dependent, LogDensity, Noise, Reading
from ..noise.bundle import Bundle, leaves_of_noise
from ..noise.state_space import StateSpace, added_spaces, constant_space, white_space
from .terms import WHITE_WITH_DENSITY, TermKind, has_function, kind_of, nothing_like, sum_of

# From a prediction to a law and an origin. The reading is the origin plus a draw from the law.
LawAt = Callable[[Vector], tuple[Distribution, Vector]]

# With more independent channels than this, no method forms a matrix of channels by channels. The Gaussian filters then
# give an exact reading the noise of its rounding, so readings that contradict each other are SURPRISED, not IMPOSSIBLE.
MOST_DENSE_CHANNELS = 16


def fixed_law(law: Distribution, predicted: Vector) -> tuple[Distribution, Vector]:
    """A `LawAt`, once it is given a law that is the same for every prediction."""
    return law, predicted


def of_blocks(noises: Sequence[Noise]) -> Noise:
    """One noise, from one for each block."""
    return noises[0] if len(noises) == 1 else Bundle(list(noises))


@dataclasses.dataclass(frozen=True)
class Observation:
    """The noise of a whole reading, or of one block of its channels.

    A function must see the prediction as `measurement` gave it. So where the noise has one, errors that a filter has
    drawn or expects are not added to a prediction, but follow it in the same vector. `shifted` makes such a vector, and
    every method that takes a prediction takes that too.
    """

    noise: Noise
    first_channel: int = 0  # where a block starts in the reading
    first_entry: int = 0  # and in the prediction

    @functools.cached_property
    def blocks(self) -> list["Observation"]:
        alone = [Observation(leaf) for leaf in leaves_of_noise(self.noise)]
        channels = itertools.accumulate((block.size for block in alone), initial=0)
        entries = itertools.accumulate((block.prediction_size for block in alone), initial=0)
        return [Observation(block.noise, *starts) for block, *starts in zip(alone, channels, entries, strict=False)]

    @property
    def size(self) -> int:
        return self.noise.size

    @property
    def prediction_size(self) -> int:
        if isinstance(self.noise, Bundle):
            return sum(block.prediction_size for block in self.blocks)
        return self.size if self.function is None else self.function.signature.prediction.size

    @property
    def channels(self) -> slice:
        return slice(self.first_channel, self.first_channel + self.size)

    @property
    def entries(self) -> slice:
        return slice(self.first_entry, self.first_entry + self.prediction_size)

    @property
    def depends(self) -> bool:
        """Whether some term is a function."""
        return has_function(self.noise)

    @property
    def is_mixed(self) -> bool:
        """Whether a function stands beside a term that has memory, or is summed with another."""
        return self.depends and kind_of(self.noise) not in WHITE_WITH_DENSITY

    @property
    def function(self) -> Dependent | None:
        """A block's term that is a function."""
        return next((term for term in self.noise.terms if isinstance(term, Dependent)), None)

    @property
    def functions(self) -> Noise:
        """The terms that are functions, with no noise in a block that has none."""
        return of_blocks([block.function or nothing_like(block.noise) for block in self.blocks])

    @property
    def added(self) -> Noise | None:
        """All other terms, which can be drawn without a prediction."""
        if not self.depends:
            return self.noise
        each = [sum_of([t for t in block.noise.terms if t is not block.function]) for block in self.blocks]
        return self.with_zeros(each)

    def with_zeros(self, noises: Sequence[Noise | None]) -> Noise | None:
        """One noise from those that some blocks have, or None if none has one."""
        if all(noise is None for noise in noises):
            return None
        return of_blocks([own or nothing_like(block.noise) for own, block in zip(noises, self.blocks, strict=True)])

    @property
    def has_law(self) -> bool:
        """False under a `LogDensity`. `law_at` then has a `marginal_log_prob`, but no draws and no moments."""
        return not isinstance(self.noise, LogDensity)

    @property
    def is_gaussian(self) -> bool:
        """Whether every term is Gaussian given the prediction, or is that on a circle."""
        plain = TermKind.GAUSSIAN | TermKind.GAUSSIAN_MEMORY
        return all(t.signature.gaussian if isinstance(t, Dependent) else kind_of(t) in plain for t in self.noise.terms)

    @property
    def has_many_channels(self) -> bool:
        """Whether the channels are independent, and too many for a matrix of channels by channels."""
        return self.size > MOST_DENSE_CHANNELS and self.noise.has_independent_channels

    @property
    def has_own_law(self) -> Bool[np.ndarray, " channels"]:
        """The channels whose law is that of the reading, and not of an error that is added."""
        return np.concatenate([np.full(block.size, isinstance(block.noise, Reading)) for block in self.blocks])

    def shifted(self, predicted: Predicted, errors: Float[Array, "channels #samples"]) -> Predicted:
        """The predictions of samples that each have these errors too."""
        if not self.depends:
            return predicted + errors
        return joined([predicted, jnp.broadcast_to(errors, (len(errors), predicted.shape[1]))])

    def origin(self, predicted: Prediction) -> ReadingVector:
        """What the noise is added to."""
        if not self.depends:
            return predicted
        own = [(block.function, predicted[block.entries], block.size) for block in self.blocks]
        origin = joined([entries if term is None else term.origin(entries, size) for term, entries, size in own])
        return origin + predicted[-self.size :] if len(predicted) > self.prediction_size else origin

    def law_at(self, predicted: Prediction, row: Row, u: Inputs) -> tuple[Distribution, Vector]:
        """The `LawAt` of a row that is taken alone. A term with no density is there by its moments."""
        if not self.depends:
            return self.noise.law(row), predicted

        def of_block(block: Observation) -> Distribution:
            laws = [] if block.function is None else [block.function.law_at(predicted[block.entries], row, u)]
            if (added := block.added) is not None:
                laws.append(on_circle(added.law(row), added.period))
            return functools.reduce(sum_of_laws, laws)

        laws = [of_block(block) for block in self.blocks]
        return laws[0] if len(laws) == 1 else Structured(laws), self.origin(predicted)

    def law_of_functions(self, predicted: Prediction, row: Row, u: Inputs) -> Distribution:
        return Observation(self.functions).law_at(predicted, row, u)[0]

    def state_space(
        self, row: Row, n_keys: int | None, predicted: Prediction | None = None, u: Inputs = None
    ) -> StateSpace:
        """The noise as a linear system. Without a prediction the functions are left out, which have no memory."""
        if (added := self.added) is None:
            space = constant_space(jnp.zeros(self.size), jnp.zeros((self.size, 0)))
        else:
            space = added.state_space(row, n_keys)
        if predicted is None or not self.depends:
            return space
        return added_spaces(space, white_space(*self.law_of_functions(predicted, row, u).checked_moments()))

    def over_samples(self, log_density: Callable[[Vector], Scalar], predicted: Predicted) -> PerSample:
        """Map over the samples. One whose prediction makes no valid law gets -inf, and does not spoil the gradient."""
        if not self.depends:
            return jax.vmap(log_density, in_axes=-1)(predicted)
        values, sound = over_samples(lambda prediction: log_density(prediction)[None], predicted)
        return jnp.where(sound[0], values[0], -jnp.inf)

    def log_prob(
        self, law_at: LawAt, predicted: Predicted, y: ReadingVector, read: ChannelMask | None = None
    ) -> PerSample:
        """Each sample's log density of the channels that were read. By default those are the ones that are not NaN."""
        y, read = (jnp.nan_to_num(y), ~jnp.isnan(y)) if read is None else (y, read)

        def of_sample(prediction: Vector) -> Scalar:
            law, origin = law_at(prediction)
            return law.marginal_log_prob(y - origin, read)

        return self.over_samples(of_sample, predicted)


def channels_of(blocks: Sequence[Observation]) -> np.ndarray:
    """The places of these blocks in the reading."""
    return np.r_[tuple(block.channels for block in blocks)]


def entries_of(blocks: Sequence[Observation]) -> np.ndarray:
    """Their places in the prediction."""
    return np.r_[tuple(block.entries for block in blocks)]


def side_by_side(each: Sequence[tuple[LawAt, np.ndarray | slice]]) -> LawAt:
    """The `LawAt` of a reading, from that of each block and the entries of the prediction that it takes."""

    def law_at(predicted: Vector) -> tuple[Distribution, Vector]:
        laws, origins = zip(*(own(predicted[entries]) for own, entries in each), strict=True)
        return Structured(list(laws)), joined(origins)

    return law_at


def end_to_end(each: Sequence[tuple[LawAt, Predicted]]) -> tuple[LawAt, Predicted]:
    """The same, from each block's `LawAt` and the samples that it takes."""
    ends = itertools.pairwise(itertools.accumulate((len(own) for _, own in each), initial=0))
    law_at = side_by_side([(own, slice(*bounds)) for (own, _), bounds in zip(each, ends, strict=True)])
    return law_at, joined([own for _, own in each])
