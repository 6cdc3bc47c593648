"""Differences and means of vectors whose entries may be angles, or the quaternions of rotations.

States and readings both live in a `Space`. For weighted samples it does one thing: it cuts each circle opposite the
samples' mean direction, and lays it out as a line. The usual formulas for a mean and a covariance then apply.

A rotation is four entries, of which any multiple is the same rotation. A Gaussian on them lies in the plane that
touches the sphere at its mean, and samples are laid out in that plane. Only a result speaks of three angles.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Shaped

from . import quaternions
from .layout import Layout
from .numerics import padded, safe_divide, wrap

Entries = Float[Array, "..."]  # arguments broadcast against each other


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Rotations:
    starts: tuple[int, ...]  # the place of each one's first entry


class Space(NamedTuple):
    """Each entry's period, with 0 for one that is no angle, and where the rotations lie. What is None costs nothing.

    The entries of a vector lie along `axis`, which is the first unless it is given.
    """

    period: Float[Array, " size"] | None = None
    rotations: _Rotations | None = None

    @staticmethod
    def of(layout: Layout, angles: tuple[int, ...]) -> "Space":
        starts = layout.starts_of_rotations
        return Space.with_angles(angles, layout.size)._replace(rotations=_Rotations(starts) if starts else None)

    @staticmethod
    def with_angles(places: tuple[int, ...], size: int) -> "Space":
        """The entries at these places are angles in radians."""
        return Space(jnp.asarray(2 * np.pi * np.isin(np.arange(size), places), float) if places else None)

    @property
    def has_angles(self) -> bool:
        return self.period is not None

    @property
    def is_flat(self) -> bool:
        return self.period is None and self.rotations is None

    def _with_rotations(
        self, others: Entries, function: Callable[..., Entries], *arguments: Entries, axis: int
    ) -> Entries:
        """`others`, with `function` of each rotation's entries of the arguments in the place of its own."""
        if self.rotations is None:
            return others
        arguments, pieces, end = tuple(jnp.moveaxis(own, axis, 0) for own in jnp.broadcast_arrays(*arguments)), [], 0
        others = jnp.moveaxis(others, axis, 0)
        for start in self.rotations.starts:
            pieces += [others[end:start], function(*(values[start : start + 4] for values in arguments))]
            end = start + 4
        return jnp.moveaxis(jnp.concatenate([*pieces, others[end:]]), 0, axis)

    def _along(self, axis: int, values: Entries) -> Entries:
        assert self.period is not None
        return self.period.reshape([-1 if i == axis % values.ndim else 1 for i in range(values.ndim)])

    def wrapped(self, values: Entries, axis: int = 0) -> Entries:
        """With each angle within half a turn of 0."""
        return values if self.period is None else wrap(values, self._along(axis, values))

    def with_unit_rotations(self, states: Entries, axis: int = 0) -> Entries:
        return self._with_rotations(states, quaternions.unit, states, axis=axis)

    def normalised(self, states: Entries, axis: int = 0) -> Entries:
        """As users see them: wrapped, and with quaternions of unit length."""
        return self.with_unit_rotations(self.wrapped(states, axis), axis)

    def with_signs_of(self, centre: Entries, values: Entries, axis: int = 0) -> Entries:
        """Each quaternion, or minus it if that is nearer to `centre`."""
        if self.rotations is not None:
            centre, values = jnp.broadcast_arrays(centre, values)
        return self._with_rotations(values, quaternions.on_the_side_of, centre, values, axis=axis)

    def difference(self, values: Entries, origin: Entries, axis: int = 0) -> Entries:
        """values - origin, the short way round."""
        return self.wrapped(self.with_signs_of(origin, values, axis) - origin, axis)

    def in_the_plane_of(self, centre: Entries, values: Entries) -> Entries:
        """The same states, scaled to lie where a Gaussian about `centre` does."""
        return self._with_rotations(values, quaternions.in_the_plane_of, centre, values, axis=0)

    def without_scalar_parts(self, values: Entries, axis: int = 0) -> Entries:
        """With three entries for each rotation, as `errors` has them."""
        return self._with_rotations(values, lambda own: own[1:], values, axis=axis)

    def errors(self, values: Entries, origin: Entries, axis: int = 0) -> Entries:
        """`difference` as a result states it: each rotation's is three angles about the axes of `origin`."""
        return self._with_rotations(
            self.difference(values, origin, axis), quaternions.angles_between, origin, values, axis=axis
        )

    def as_errors(self, changes: Entries, origin: Entries, axis: int = 0) -> Entries:
        """The same for small changes. It is linear in them."""
        return self._with_rotations(changes, quaternions.angles_for, origin, changes, axis=axis)

    def plus_errors(self, origin: Entries, errors: Entries, axis: int = 0) -> Entries:
        """The inverse of `errors`."""
        if self.rotations is None:
            return origin + errors
        places = [start - number for number, start in enumerate(self.rotations.starts)]
        errors = jnp.insert(errors, np.array(places), 0, axis)
        return self._with_rotations(
            origin + errors, lambda q, angles: quaternions.turned(q, angles[1:]), origin, errors, axis=axis
        )

    def pooled(self, variances: Entries, axis: int = 0) -> Entries:
        """Each entry of a quaternion gets the variance of them all, since one of its own may be next to 0."""
        return self._with_rotations(
            variances, lambda own: jnp.broadcast_to(own.sum(0, keepdims=True), own.shape), variances, axis=axis
        )

    def nearest_to(self, centre: Entries, values: Entries, axis: int = 0) -> Entries:
        """The values, moved by whole turns to lie within half a turn of `centre`. Others keep all their digits."""
        values = self.with_signs_of(centre, values, axis)
        if self.period is None:
            return values
        offsets = lax.stop_gradient(values - centre)
        period = self._along(axis, offsets)
        return values - period * jnp.round(safe_divide(offsets, period))

    def direction(
        self,
        values: Entries,
        weights: Shaped[Array, "..."] | None = None,
        axis: int = 0,
        samples: int = -1,
        total: Callable[[Entries], Entries] = lambda sums: sums,
    ) -> Entries:
        """The mean direction along the axis of the `samples`, which is kept. `total` adds up several devices' sums."""
        rate = safe_divide(2 * jnp.pi, jnp.zeros(()) if self.period is None else self._along(axis, values))
        angles = lax.stop_gradient(jnp.nan_to_num(rate * values, posinf=0, neginf=0))
        shares = 1.0 if weights is None else lax.stop_gradient(weights)
        sine, cosine = (total(jnp.sum(shares * part(angles), samples, keepdims=True)) for part in (jnp.sin, jnp.cos))
        among = samples % values.ndim + (samples % values.ndim < axis % values.ndim)  # once `axis` has come first
        mean = partial(quaternions.mean_rotation, samples=among, total=total)
        return self._with_rotations(
            safe_divide(jnp.arctan2(sine, cosine), rate), mean, values, jnp.asarray(shares, float), axis=axis
        )

    def unrolled(
        self, values: Entries, weights: Shaped[Array, "..."] | None = None, axis: int = 0, samples: int = -1
    ) -> Entries:
        """The samples on a line about their mean direction. `weights` broadcasts against them."""
        return values if self.is_flat else self.nearest_to(self.direction(values, weights, axis, samples), values, axis)

    def laid_flat_about(self, centre: Entries, values: Entries, axis: int = 0) -> Entries:
        """`nearest_to`, for taking moments. Rotations are then no longer the same ones, but their angles are true."""
        return self._with_rotations(
            self.nearest_to(centre, values, axis), quaternions.laid_flat, centre, values, axis=axis
        )

    def laid_flat(self, values: Entries, weights: Shaped[Array, "..."] | None = None) -> Entries:
        """Likewise for `unrolled`."""
        return values if self.is_flat else self.laid_flat_about(self.direction(values, weights), values)

    def padded(self, before: int, after: int) -> "Space":
        """With so many plain entries before and after."""
        rotations = self.rotations and _Rotations(tuple(before + start for start in self.rotations.starts))
        return Space(None if self.period is None else padded(self.period, (before, after)), rotations)

    def repeated(self, times: int) -> "Space":
        return self if self.period is None else Space(jnp.tile(self.period, times))


FLAT = Space()
