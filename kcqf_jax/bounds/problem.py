"""A model with bounded noise, as functions of one vector: the state, followed by the noises that have memory."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._support.derivatives import detached
from .._support.extensions import dependence_of
from .._support.extensions.plain import Dependence
from .._support.numerics import joined, largest_value
from .._support.trees import take, updated
from .._support.types import ChannelMask, Inputs, ReadingVector, Row, Truth, Vector
from ..engine.system import System
from ..intervals import Interval, Linearised, bounded, linearised
from ..intervals.arithmetic import rounding_of, times
from ..record import Faults
from ..sets import SetEstimate
from .laws import NoiseBounds, bounds_of, end_to_end

TURN = 2 * math.pi
_SLICES = 12


def sliced(box: Interval, places: Array, count: int) -> Interval:
    """The slices at those places, of `count` along each axis. They overlap by their rounding, and lie last."""
    box = take(box, (slice(None), None))
    start, end = (jnp.where(box.is_finite, own, 0) for own in box)
    lower, upper = (start + (end - start) * ((places + side) / count) for side in (0, 1))
    slack = rounding_of(box.size)
    return Interval(lower - slack, upper + slack).within(box).where(box.is_finite, box)


def hull_where(kept: Array, boxes: Interval) -> Interval:
    """Along the last axis."""
    return Interval(jnp.where(kept, boxes.lower, jnp.inf).min(-1), jnp.where(kept, boxes.upper, -jnp.inf).max(-1))


@dataclasses.dataclass(frozen=True)
class Problem:
    system: System

    @functools.cached_property
    def _noises(self) -> tuple[NoiseBounds, NoiseBounds]:
        system = self.system
        return NoiseBounds.of("process_noise", system.process_noise), NoiseBounds.of(
            "measurement_noise", system.measurement_noise
        )

    @property
    def size(self) -> int:
        return self.system.state_size + sum(len(noise.change) for noise in self._noises)

    @property
    def has_memory(self) -> bool:
        return self.size > self.system.state_size

    @property
    def is_angle(self) -> Bool[np.ndarray, " size"]:
        return np.isin(np.arange(self.size), self.system.model.angles)

    @property
    def process_noise(self) -> Interval:
        """What is fresh of it."""
        return self._noises[0].fresh

    def first(self) -> Interval:
        initial = bounds_of("initial", self.system.model.initial).widened(1)
        return end_to_end(initial, *(noise.remembered for noise in self._noises))

    @property
    def change(self) -> Vector:
        """How far each entry may drift before a row. The state itself does not."""
        return joined([jnp.zeros(self.system.state_size), *(noise.change for noise in self._noises)])

    def drifted(self, box: Interval) -> Interval:
        if not self.has_memory:
            return box
        anywhere = Interval(*(jnp.full(self.system.state_size, end) for end in (-jnp.inf, jnp.inf)))
        limits = end_to_end(anywhere, *(noise.remembered for noise in self._noises))
        return (box + Interval(-self.change, self.change)).within(limits)

    def _parts(self, whole: Vector) -> list[Array]:
        size = self.system.state_size
        return jnp.split(whole, [size, size + len(self._noises[0].change), self.size])

    def transition(self, box: Interval, row: Row, u: Inputs) -> Linearised:
        """Its arguments are the vector and then the fresh process noise. Angles are left to run on past pi."""
        system = updated(self.system, model=updated(self.system.model, angles=()))

        def moved(arguments: Array) -> Vector:
            x, of_process, of_errors, fresh = self._parts(arguments)
            return joined(
                [system.transition(x, self._noises[0].with_memory(fresh, of_process), row, u), of_process, of_errors]
            )

        found = linearised(moved, end_to_end(box, self.process_noise))
        if not self.is_angle.any():
            return found
        # A true angle loses its turns in floats, and so do these bounds.
        slack = jnp.where(self.is_angle, rounding_of(found.box.size + TURN, 8), 0)
        return found._replace(box=found.box + Interval(-slack, slack), remainder=found.remainder + slack)

    def _reading(self, row: Row, u: Inputs, whole: Array) -> Vector:
        """Without its fresh error. The bounds of an error that is a function follow it."""
        system, (x, _, of_errors, _) = self.system, self._parts(whole)
        observation, predicted = system.observation, system.measurement(x, row, u)
        reading = self._noises[1].with_memory(observation.origin(predicted), of_errors)
        if not observation.depends:
            return reading
        each = [
            Interval(*[jnp.zeros(block.size)] * 2)
            if block.function is None
            else bounds_of("What measurement_noise returns", block.function.law_at(predicted[block.entries], row, u))
            for block in observation.blocks
        ]
        return joined([reading, *end_to_end(*each)])

    def _fresh_error(self, reading: Interval) -> Interval:
        fresh, channels = self._noises[1].fresh, self.system.channels
        if not self.system.observation.depends:
            return fresh
        return fresh + Interval(reading.lower[channels:-channels], reading.upper[-channels:])

    def misfit(self, box: Interval, y: ReadingVector, row: Row, u: Inputs) -> Linearised:
        """Of what would be read, less `y`. At the true state it can be 0. The fresh error is in its remainder."""
        found, y = linearised(functools.partial(self._reading, row, u), box), jnp.nan_to_num(y)
        fresh, (box, centre, slopes, remainder) = self._fresh_error(found.box), take(found[:4], slice(len(y)))
        remainder += fresh.radius + rounding_of(jnp.abs(centre) + fresh.size + remainder + jnp.abs(y))
        return Linearised(box + fresh - Interval(y, y), centre + fresh.middle - y, slopes, remainder, found.origin)

    def shaved(self, box: Interval, y: ReadingVector, row: Row, u: Inputs) -> tuple[Interval, ChannelMask]:
        """The box without those outer slices of each axis that the readings rule out, and the readings that did so.

        That needs no line, so it narrows a box that is too wide to linearise over, such as one that holds a beacon.
        """
        if (
            dependence_of(lambda whole: self._reading(jnp.zeros((), jnp.int32), u, whole), box.lower)
            <= Dependence.AFFINE
        ):
            return box, jnp.zeros(len(y), bool)

        def fits(part: Interval) -> ChannelMask:
            reading = bounded(functools.partial(self._reading, row, u), part)
            return (take(reading, slice(len(y))) + self._fresh_error(reading)).holds(y)

        slices = sliced(box, jnp.arange(_SLICES, dtype=float)[None], _SLICES)  # (axis, slice)
        on_axis = np.eye(self.size, dtype=bool)[:, None]
        parts = take(slices, (..., None)).where(on_axis, take(box, (None, None)))
        found = jax.vmap(jax.vmap(fits))(detached(parts))
        used = found.any(1).all(0)
        kept = (found | ~used[None, None]).all(-1)
        return hull_where(kept, slices).where(kept.any(1).all(), box), used

    def estimate(self, box: Interval, impossible: Truth) -> SetEstimate:
        box = box.map(lambda end: end[: self.system.state_size])
        unbounded = ~(box.upper - box.lower < largest_value()).all()
        unbounded |= ~end_to_end(*(part for noise in self._noises for part in noise[:2])).is_finite.all()
        return SetEstimate(*box, Faults(impossible=impossible, unbounded=unbounded).bits())


def narrowed(box: Interval, misfit: Linearised, read: ChannelMask) -> Interval:
    """The box, where each reading allows an entry to be if all the others may be anywhere in theirs."""
    terms = times(jnp.abs(misfit.slopes), box.radius[None])
    finite = jnp.where(terms < jnp.inf, terms, 0)
    total = finite.sum(1, keepdims=True) + misfit.remainder[:, None]
    others_are_finite = jnp.sum(terms == jnp.inf, 1, keepdims=True) == (terms == jnp.inf)
    slack = total - finite + rounding_of(total + jnp.abs(misfit.centre)[:, None], len(box.lower) + 4)
    counts: Array = read[:, None] & others_are_finite & (jnp.abs(misfit.slopes) > 1e-12 * slack)
    slopes, slack = jnp.where(counts, misfit.slopes, 1), jnp.where(counts, slack, 0)
    allowed = Interval.about(misfit.origin[None] - misfit.centre[:, None] / slopes, slack / jnp.abs(slopes))
    lower, upper = jnp.where(counts, allowed.lower, -jnp.inf).max(0), jnp.where(counts, allowed.upper, jnp.inf).min(0)
    return box.within(Interval(lower, upper))
