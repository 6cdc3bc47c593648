"""The state's conditional distribution, as weighted samples."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy import stats
from jax.typing import ArrayLike

from ._support.checks import require
from ._support.layout import Layout
from ._support.numerics import einsum, epsilon, safe_sqrt
from ._support.spaces import Space
from ._support.tracing import with_usual_settings
from ._support.types import Given, PerSample, PerStep, Tree


class Posterior(eqx.Module):
    """Weighted samples of the state, for each step (and run) of the estimate that holds them.

    Attributes:
        samples: the state's structure and types, with the axes (..., N) before each leaf's own.
        log_weights: normalised, of shape (..., N). With `per_component` each component has its own,
            (..., N, n), and the samples describe the marginals only.
        scalar: whether the state is a scalar.
        layout: how the state lies in a vector.
        angles: as for `Estimate`. Their quantiles are counted from opposite their mean, so one may lie beyond pi.

    Example:
        >>> posterior = kx.run(kx.KCQF(4096, keep_samples=True), model, flow, key=key).posterior
        >>> posterior.quantile([0.05, 0.95]).shape, posterior.expectation(lambda level: level < 800).shape
        ((100, 2), (100,))
    """

    samples: Tree
    log_weights: PerStep
    scalar: bool = eqx.field(static=True, default=False)
    layout: Layout | None = None
    angles: tuple[int, ...] = eqx.field(static=True, default=())

    @property
    def weights(self) -> PerStep:
        """Shaped as `log_weights`. They sum to 1 over the samples."""
        return jnp.exp(self.log_weights)

    @property
    def _layout(self) -> Layout:
        return self.layout or Layout.of_shape(() if self.scalar else self.samples.shape[-1:])

    @property
    def _per_component(self) -> bool:
        return self.log_weights.ndim == jax.eval_shape(self._layout.pack, self.samples).ndim

    def _over_marginals(self, function: Callable[[PerSample, PerSample, Space], PerStep]) -> Tree:
        """Apply function(samples, weights, space) to each scalar marginal. The result's axes go before a leaf's own."""
        samples = self._layout.pack(self.samples).mT
        weights = self.weights.mT if self._per_component else self.weights[..., None, :]
        flat = [jnp.broadcast_to(a, samples.shape).reshape(-1, samples.shape[-1]) for a in (samples, weights)]
        space = Space.with_angles(self.angles, self._layout.size).repeated(len(flat[0]) // self._layout.size)
        results = jax.lax.map(lambda each: function(*each), (*flat, space))
        results = jnp.moveaxis(results.reshape(samples.shape[:-1] + results.shape[1:]), samples.ndim - 2, -1)
        return self._layout.as_floats().unpack(results)

    def probabilities(self, values: ArrayLike) -> Tree:
        """The chance that each component equals each of `values`, as for a regime. It is shaped as `quantile`'s."""
        points = jnp.asarray(values, float)

        def of_marginal(samples: PerSample, weights: PerSample, space: Space) -> PerStep:
            return jnp.where(points.reshape(-1, 1) == samples[None], weights[None], 0).sum(-1).reshape(points.shape)

        return self._over_marginals(of_marginal)

    def quantile(self, q: ArrayLike) -> Tree:
        """Each component's quantiles, in the state's structure. The axes of steps and q go before a leaf's own."""
        require("q", q, lambda level: (level >= 0) & (level <= 1), "between 0 and 1")

        def of_marginal(samples: PerSample, weights: PerSample, space: Space) -> PerStep:
            samples = space.unrolled(samples, weights)
            order = jnp.argsort(jnp.where(weights > 0, samples, jnp.inf))
            below = jnp.cumsum(weights[order])
            index = jnp.searchsorted(below, jnp.asarray(q) * below[-1])
            return samples[order][jnp.minimum(index, (weights > 0).sum() - 1)]

        return self._over_marginals(of_marginal)

    def density(self, x: ArrayLike, bandwidth: ArrayLike | None = None) -> Tree:
        """Each component's Gaussian kernel density at the points x, shaped as `quantile`'s result.

        The default bandwidth is half of Silverman's, at the effective sample size: his rule blurs a
        posterior that has several modes.
        """
        if bandwidth is not None:
            require("bandwidth", bandwidth, lambda width: width > 0, "positive")
        points = jnp.asarray(x, float)

        def of_marginal(samples: PerSample, weights: PerSample, space: Space) -> PerStep:
            samples = space.unrolled(samples, weights)
            mean = jnp.sum(weights * samples)
            std = safe_sqrt(jnp.sum(weights * (samples - mean) ** 2))
            rule = jnp.maximum(0.53 * std * jnp.sum(weights**2) ** 0.2, epsilon() * (jnp.abs(mean) + epsilon()))
            width = rule if bandwidth is None else jnp.asarray(bandwidth, float)
            kernels = stats.norm.pdf(space.difference(points.reshape(-1, 1), samples[None]) / width) / width
            return einsum("xn,n->x", kernels, weights).reshape(points.shape)

        return self._over_marginals(of_marginal)

    @with_usual_settings
    def expectation(self, function: Callable[[Given], ArrayLike]) -> Tree:
        """The mean of function(state). With `per_component`, it is applied to each component alone."""

        def average(samples: Tree, weights: PerSample) -> PerStep:
            values = jax.vmap(lambda x: jnp.asarray(function(x), float))(samples)
            counted = (weights > 0).reshape(-1, *[1] * (values.ndim - 1))
            return einsum("n,n...->...", weights, jnp.where(counted, values, 0))

        if self._per_component:
            return self._over_marginals(lambda samples, weights, _: average(samples, weights))
        for _ in self.log_weights.shape[:-1]:
            average = jax.vmap(average)
        return average(self.samples, self.weights)
