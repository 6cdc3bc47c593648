"""How particles draw the process noise: given what each remembers of it, as `readings.tracking` describes."""

import equinox as eqx
import jax
import jax.numpy as jnp

from .._support.draws import Draws
from .._support.types import Memory, NoiseValues, Row, Square, Vector
from ..engine.system import System
from ..method import Method
from ..method.refusals import needs_keys
from ..model import Model
from ..noise.base import Noise
from ..observation.terms import nothing_like
from ..readings.tracking import Remembered, first_tracked, having_seen, next_value

# A noise with no fresh part would leave resampled copies alike for ever. This share of its variance is made white.
_NUGGET = 3e-4


class ByMoments(Noise):
    """The Gaussian with the moments of a noise whose law given its past is unknown, or has no spread."""

    noise: Noise

    @property
    def shape(self) -> tuple[int, ...]:
        return self.noise.shape

    def begin(self, draws: Draws) -> Memory:
        raise NotImplementedError("It is tracked, and not drawn.")

    def advance(self, memory: Memory, draws: Draws, row: Row) -> tuple[Memory, NoiseValues]:
        raise NotImplementedError("It is tracked, and not drawn.")

    def mean(self, row: Row) -> Vector:
        return self.noise.mean(row)

    def covariance(self, i: Row, j: Row) -> Square:
        cov = self.noise.covariance(i, j)
        return cov + jnp.where(i == j, _NUGGET * jnp.diag(jnp.diag(cov)), 0)


def is_exact_term(term: Noise) -> bool:
    """Whether particles can take this term of a process noise with no keys."""
    return term.white or (term.finite_state and term.has_conditional)


class ProcessDraws(eqx.Module):
    """Draws each particle's process noise, given its past. Exact terms that are not Gaussian are drawn apart."""

    drawn: Noise | None
    tracked: Noise | None
    n_keys: int | None

    @staticmethod
    def of(noise: Noise, n_keys: int | None, track_white: bool = False) -> "ProcessDraws":
        """A noise that is white throughout is simply drawn, unless its Gaussian terms are wanted as `tracked`."""

        def is_drawn(term: Noise) -> bool:
            return (noise.white and not track_white) or (is_exact_term(term) and not term.gaussian)

        def trackable(term: Noise) -> Noise:
            return nothing_like(term) if is_drawn(term) else term if term.has_conditional else ByMoments(term)

        sides = [is_drawn(term) for term in noise.terms]
        drawn = noise.map_terms(lambda term: term if is_drawn(term) else nothing_like(term))
        return ProcessDraws(drawn if any(sides) else None, None if all(sides) else noise.map_terms(trackable), n_keys)

    def begin(self, draws: Draws) -> Remembered:
        tracked = Remembered(None)
        if self.tracked is not None:
            tracked = first_tracked(self.tracked.state_space(jnp.int32(0), self.n_keys), draws.count)
        return Remembered((None if self.drawn is None else self.drawn.begin(draws), tracked.own), tracked.shared)

    def advance(self, remembered: Remembered, draws: Draws, row: Row) -> tuple[Remembered, NoiseValues]:
        memory, tracked, values = remembered.own[0], Remembered(remembered.own[1], remembered.shared), []
        if self.drawn is not None:
            memory, value = self.drawn.advance(memory, draws, row)
            values, draws = [value], draws.part(2**16)
        if self.tracked is not None:
            space = self.tracked.state_space(row, self.n_keys)
            shift, law = next_value(space, tracked)
            fresh = draws.sample(law)
            tracked = having_seen(space, tracked, fresh - space.mean[:, None], jnp.ones(len(fresh), bool))
            values.append(shift + fresh)
        return Remembered((memory, tracked.own), tracked.shared), sum(values[1:], values[0])


def require_keys_for_process(method: Method, model: Model, n_keys: int | None) -> None:
    for term in model.process_noise.terms:
        if n_keys is None and not is_exact_term(term):
            raise needs_keys(method, "process_noise", term)


def floats_remembered(system: System, n_keys: int | None) -> int:
    """About how many each particle holds of the two noises."""
    noises = [noise for noise in (system.process_noise, system.observation.added) if noise and not noise.white]
    return sum(len(jax.eval_shape(lambda n=noise: n.state_space(jnp.int32(0), n_keys or 1).first)) for noise in noises)
