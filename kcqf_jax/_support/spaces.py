"""Differences and means of vectors whose entries may be angles.

States and readings both live in a `Space`. For weighted samples it does one thing: it cuts each circle opposite the
samples' mean direction, and lays it out as a line. The usual formulas for a mean and a covariance then apply.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Shaped

from .numerics import padded, safe_divide, wrap

Entries = Float[Array, "..."]  # arguments broadcast against each other


class Space(NamedTuple):
    """Each entry's period, with 0 for one that is no angle. It is None if none is, and then costs nothing.

    The entries of a vector lie along `axis`, which is the first unless it is given.
    """

    period: Float[Array, " size"] | None = None

    @staticmethod
    def with_angles(places: tuple[int, ...], size: int) -> "Space":
        """The entries at these places are angles in radians."""
        return Space(jnp.asarray(2 * np.pi * np.isin(np.arange(size), places), float) if places else None)

    @property
    def has_angles(self) -> bool:
        return self.period is not None

    def _along(self, axis: int, values: Entries) -> Entries:
        assert self.period is not None
        return self.period.reshape([-1 if i == axis % values.ndim else 1 for i in range(values.ndim)])

    def wrapped(self, values: Entries, axis: int = 0) -> Entries:
        """With each angle within half a turn of 0."""
        return values if self.period is None else wrap(values, self._along(axis, values))

    def difference(self, values: Entries, origin: Entries, axis: int = 0) -> Entries:
        """values - origin, the short way round."""
        return self.wrapped(values - origin, axis)

    def nearest_to(self, centre: Entries, values: Entries, axis: int = 0) -> Entries:
        """The values, moved by whole turns to lie within half a turn of `centre`. Others keep all their digits."""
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
        rate = safe_divide(2 * jnp.pi, self._along(axis, values))
        angles = lax.stop_gradient(jnp.nan_to_num(rate * values, posinf=0, neginf=0))
        shares = 1.0 if weights is None else lax.stop_gradient(weights)
        sine, cosine = (total(jnp.sum(shares * part(angles), samples, keepdims=True)) for part in (jnp.sin, jnp.cos))
        return safe_divide(jnp.arctan2(sine, cosine), rate)

    def unrolled(
        self, values: Entries, weights: Shaped[Array, "..."] | None = None, axis: int = 0, samples: int = -1
    ) -> Entries:
        """The samples on a line about their mean direction. `weights` broadcasts against them."""
        if self.period is None:
            return values
        return self.nearest_to(self.direction(values, weights, axis, samples), values, axis)

    def padded(self, before: int, after: int) -> "Space":
        """With so many plain entries before and after."""
        return self if self.period is None else Space(padded(self.period, (before, after)))

    def repeated(self, times: int) -> "Space":
        return self if self.period is None else Space(jnp.tile(self.period, times))


FLAT = Space()
