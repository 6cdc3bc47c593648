"""The bounds of a model's start and noises, and the errors for laws that have none."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support.checks import is_traced
from .._support.numerics import joined
from .._support.types import Given, Vector
from ..continuous import Flow
from ..distributions import Distribution, Independent, Normal, Uniform
from ..distributions.bounded import Bounded
from ..distributions.structured import Known, Structured
from ..intervals import Interval
from ..model import FromInputs, Model
from ..noise import Dependent, LogDensity, Noise
from ..noise.bounded import Drifting
from ..noise.bundle import leaves_by_channels
from ..noise.white import White


def _no_bounds(name: str, part: Given) -> ValueError:
    return ValueError(
        f"{name} must have bounds, but this {type(part).__name__} has none that these filters can use. Give it as "
        "kx.Bounded, kx.Uniform or a known value. To keep its density, use kx.ParticleFilter or kx.EKF."
    )


def end_to_end(*boxes: Interval) -> Interval:
    return Interval(*map(joined, zip(*boxes, strict=True)))


def bounds_of(name: str, law: Distribution) -> Interval:
    """As a vector. They may have been rounded to floats, which the arithmetic on them allows for."""
    if isinstance(law, Structured):
        return end_to_end(*(bounds_of(name, own) for own in law.laws))
    if isinstance(law, Independent):
        return bounds_of(name, law.law).map(lambda end: jnp.tile(end, law.size))
    if isinstance(law, Bounded):
        if law.change is not None:
            raise ValueError(f"{name} can have no change= there. Give that kx.Bounded as a noise of its own, in a Sum.")
        return Interval(law.lower, law.upper).map(jnp.ravel)
    if isinstance(law, Uniform):
        return Interval(law.low, law.high).map(jnp.ravel)
    if isinstance(law, Known):
        return Interval(law.channel_means(), law.channel_means())
    if isinstance(law, Normal) and (is_traced(stds := law.channel_stds()) or not np.any(stds)):  # no noise at all
        return Interval(*(jnp.where(stds == 0, law.channel_means(), end) for end in (-jnp.inf, jnp.inf)))
    raise _no_bounds(name, law)


class NoiseBounds(NamedTuple):
    """A noise is what is fresh at each row, plus `placing` times the entries of its terms that have memory."""

    fresh: Interval
    remembered: Interval
    change: Vector
    placing: Float[np.ndarray, "size memory"]

    @staticmethod
    def of(name: str, noise: Noise) -> "NoiseBounds":
        """A term that is a function is left out."""
        fresh, drifting, places = [], [], []
        for channels, leaf in leaves_by_channels(noise):
            each = [bounds_of(name, term.distribution) for term in leaf.terms if isinstance(term, White)]
            fresh.append(sum(each[1:], each[0]) if each else Interval(*[jnp.zeros(leaf.size)] * 2))
            for term in leaf.terms:
                if isinstance(term, Drifting):
                    drifting.append((term.bounds.lower, term.bounds.upper, term.bounds.change))
                    places += range(channels.start, channels.stop)
        lower, upper, change = (joined([jnp.zeros(0), *(own[i].ravel() for own in drifting)]) for i in range(3))
        fresh = end_to_end(*fresh).widened(1)
        remembered = Interval(lower, upper).widened(1)
        # The noise's own sum of its last value and its change is rounded too.
        change = Interval(change, change).widened(2, remembered.size).upper
        return NoiseBounds(fresh, remembered, change, np.eye(noise.size)[:, places])

    def with_memory(self, fresh: Array, memory: Array) -> Array:
        return fresh + jnp.asarray(self.placing, float) @ memory if len(memory) else fresh


def require_bounds(model: Model) -> None:
    if not isinstance(model.initial, FromInputs):
        bounds_of("initial", model.initial)
    noises = model.noises
    if isinstance(model.transition, Flow):
        if model.transition.diffusion is not None:
            raise ValueError(
                "diffusion must be None, since a Brownian motion has no bounds. Write a kx.Model with timed=True, and "
                "scale a kx.Bounded process noise by when.interval."
            )
        noises = {"measurement_noise": model.measurement_noise}
    for name, noise in noises.items():
        for term in noise.terms:
            if isinstance(term, White):
                bounds_of(name, term.distribution)
            elif isinstance(term, LogDensity) or not isinstance(term, Drifting | Dependent):
                raise _no_bounds(name, term)
