"""The joint density of the errors at the keys (Eq. 31).

It is exact for Gaussian noise, whose marginal is a submatrix, and for white noise, whose density is a
product. Any other noise is integrated by Monte Carlo: each trajectory draws a path of it and adds that
to its predictions. In a `Sum`, a term with an exact density does the rest, with no bias. Otherwise a
narrow Gaussian kernel does, and the paths shrink so that the two together keep the noise's moments.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._numerics import LOG_2PI, largest_value, matmul, nearest_to_zero, whitener, with_derivative_of, with_jitter
from .._system import System
from .._trees import take
from ..noise import Noise, Sum
from .readings import Readings

MOST_UNROLLED = 16


def _split(noise: Noise) -> tuple[Noise | None, Noise | None]:
    """The part to draw with the trajectories, and the part whose density is exact."""
    if noise.gaussian or (noise.white and noise.has_density):
        return None, noise
    if isinstance(noise, Sum):
        options = [(noise.a, noise.b), (noise.b, noise.a)]
        for other, term in options[::-1] if noise.a.period is not None else options:
            drawn, exact = _split(term)
            if exact is not None:
                return (other if drawn is None else Sum(other, drawn)), exact
    return noise, None


def _sum_over_keys(term: Callable[[Any], Array], count: int) -> Array:
    # Unrolled terms fuse into one pass over the block; a reduction would store them all first.
    if count <= MOST_UNROLLED:
        return sum((term(i) for i in range(1, count)), term(0))
    return jax.vmap(term)(jnp.arange(count)).sum(0)


def _differentiated_as_a_product(log_weights: Array, readings: Array, predicted: Array) -> Array:
    """Give -|readings - predicted|^2 the derivative of its expansion.

    Over a block of runs that is two matrix products, where the plain derivative is several passes per key.
    The value does not use the expansion, which cancels in float32.
    """
    left = jnp.concatenate([2 * readings, -jnp.sum(readings**2)[None], -jnp.ones(1)])
    right = jnp.concatenate([predicted, jnp.ones_like(predicted[:1]), jnp.sum(predicted**2, 0)[None]])
    return with_derivative_of(log_weights, matmul(left, right))


class KeyErrors(eqx.Module):
    system: System
    drawn: Noise | None
    smooth: Noise
    bandwidth: float | None = eqx.field(static=True)  # None where `smooth` is exact

    def __init__(self, system: System, bandwidth: float) -> None:
        self.system = system
        self.drawn, exact = _split(system.measurement_noise)
        self.smooth = system.measurement_noise if exact is None else exact
        self.bandwidth = bandwidth if exact is None else None

    @property
    def drawn_share(self) -> float:
        return 1.0 if self.bandwidth is None else (1 - self.bandwidth**2) ** 0.5

    def variance(self, predicted: Array, row: Array, u: Any) -> Array:
        """What the noise adds to each prediction's variance, broadcastable to (channels, samples)."""
        if not self.system.noise_depends:
            return (jnp.diag(self.smooth.covariance(row, row)) * (self.bandwidth or 1) ** 2)[:, None]
        of_sample = lambda g: jnp.sum(self.system.reading_law(g, row, u)[0].moments()[1] ** 2, 1)
        return jax.vmap(of_sample, in_axes=-1, out_axes=-1)(predicted)

    def log_prob(self, keys: Readings, predicted: Array, inputs: Any, many: bool = False) -> tuple[Array, Array]:
        """For one set of d keys and their (d, ., samples) predictions: each sample's log density.

        It comes as a part that varies and a constant. `inputs` has a row for each key. `many` tells that
        this is mapped over many runs with the same places.
        """
        keys = keys._replace(row=jnp.maximum(keys.row, 0), value=jnp.where(keys.used, keys.value, 0))
        if self.smooth.gaussian or self.bandwidth is not None:
            return self._gaussian(keys, predicted[:, 0], many)
        total = _sum_over_keys(lambda i: self._white_term(keys, predicted, take(inputs, i), i), len(keys.row))
        return jnp.where(jnp.isnan(total), -jnp.inf, total), jnp.zeros(())

    def _gaussian(self, keys: Readings, predicted: Array, many: bool) -> tuple[Array, Array]:
        noise, count, width = self.smooth, len(keys.row), self.bandwidth or 1
        places = keys._replace(value=None)
        mean = jax.vmap(lambda key: noise.mean(key.row)[key.channel])(places)
        value = keys.value - mean * (1 if self.bandwidth is None else 1 - self.drawn_share)
        # Whitening the two sides apart costs d^2 per run and per sample, and not per pair of them.
        centre = nearest_to_zero(predicted)
        if noise.white and noise.law(keys.row[0]).independent:
            std = jax.vmap(lambda key: noise.law(key.row).moments()[1][key.channel, key.channel])(places)
            std = jnp.where(keys.used, std * width, 1)
            gain = jnp.where(keys.used, 0.5**0.5 / std, 0)
            constant = -jnp.log(std).sum() - LOG_2PI / 2 * keys.used.sum()
            left, right = gain * (value - centre[:, 0]), gain[:, None] * (predicted - centre)
            misfit = lambda i: ((value[i] - predicted[i]) * gain[i]) ** 2
        else:
            pair = lambda a, b: noise.covariance(a.row, b.row)[a.channel, b.channel]
            cov = jax.vmap(jax.vmap(pair, (None, 0)), (0, None))(places, places) * width**2
            whiten, constant = whitener(with_jitter(cov), keys.used)
            left, right = (matmul(0.5**0.5 * whiten, side) for side in (value - centre[:, 0], predicted - centre))
            misfit = lambda i: (left[i] - right[i]) ** 2
        log_weights = -_sum_over_keys(misfit, count)
        return _differentiated_as_a_product(log_weights, left, right) if many else log_weights, constant

    def _white_term(self, keys: Readings, predicted: Array, u: Any, i: Any) -> Array:
        """Key i's factor. Where channels are dependent, the first key of a row answers for that row."""
        system, row, channel = self.system, keys.row[i], keys.channel[i]
        sound = predicted < largest_value()
        predicted = jnp.where(sound, predicted, 1)

        def law_at(g: Array) -> tuple[Any, Array]:
            return system.reading_law(g, row, u) if system.noise_depends else (self.smooth.law(row), g)

        own = channel if system.noise_depends else 0
        if law_at(jnp.ones(system.channels))[0].independent:

            def of_sample(g: Array) -> Array:
                law, origin = law_at(g)
                return law.channel_log_prob(keys.value[i] - origin[own], channel)

            term = jax.vmap(of_sample, in_axes=-1)(predicted[i])
        else:
            same_row = keys.used & (keys.row == row)
            member = (keys.channel[None] == jnp.arange(system.channels)[:, None]) & same_row[None]
            spread = lambda values: matmul(member.astype(values.dtype), values)

            def of_sample(g: Array) -> Array:
                law, origin = law_at(g)
                return law.marginal_log_prob(spread(keys.value) - origin, member.any(1))

            whole_row = predicted[i] if system.noise_depends else spread(predicted[:, 0])
            term = jnp.where(jnp.argmax(same_row) == i, jax.vmap(of_sample, in_axes=-1)(whole_row), 0)
        return jnp.where(keys.used[i], jnp.where(sound[i, own], term, -jnp.inf), 0)
