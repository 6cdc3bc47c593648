"""One estimate from those at many values of the parameters: the mixture of them all."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support.calls import filter_jit
from .._support.types import RandomKey, StatusBits, Tree
from ..estimate import Estimate, Variances, changed, layout_of_estimate, space_of_estimate, spread_of
from ..posterior import Posterior
from ..status import Status
from .target import Target

_SHARE_THAT_FLAGS = 0.1  # of the draws, for a flag to hold for their mixture
_SAMPLES = 8192  # of the mixture, at least


def _thinned(posterior: Posterior | None, count: int, key: RandomKey) -> Posterior | None:
    """`count` samples of equal weight. Those with weights for each component describe no joint law, and are dropped."""
    if posterior is None or posterior._per_component:
        return None
    samples, weights = posterior._layout.pack(posterior.samples), posterior.weights

    def of_step(key: RandomKey, samples: Float[Array, "samples n"], weights: Float[Array, " samples"]) -> Array:
        return jax.random.choice(key, samples, (count,), p=weights)

    for _ in weights.shape[:-1]:
        of_step = jax.vmap(of_step)
    return _with_samples(posterior, of_step(jax.random.split(key, weights.shape[:-1]), samples, weights))


def _with_samples(like: Posterior, samples: Float[Array, "... samples n"]) -> Posterior:
    log_weights = jnp.full(samples.shape[:-1], -np.log(samples.shape[-2]), float)
    return Posterior(like._layout.unpack(samples), log_weights, like.scalar, like.layout, like.angles)


def _common_flags(status: StatusBits) -> StatusBits:
    """One draw that is not finite spoils the mixture."""
    bits = np.array([int(bit) for bit in Status], np.int32)
    shares = (status[..., None] & bits.reshape((1,) * status.ndim + (-1,)) != 0).mean(0)
    least = np.where(bits == Status.NOT_FINITE, 0, _SHARE_THAT_FLAGS)
    least, bits = (np.broadcast_to(values, shares.shape) for values in (least, bits))
    return jnp.where(shares > least, bits, 0).sum(-1, dtype=jnp.int32)


def _mixed(each: Estimate) -> Estimate:
    """From estimates with a leading axis of draws. The covariance is their mean one, plus that of their means."""
    layout, space = layout_of_estimate(each), space_of_estimate(each)
    means = layout.pack(each.mean)
    columns = jnp.moveaxis(means.reshape(len(means), -1, layout.size), 0, -1)
    columns = space.unrolled(columns, axis=1)
    mean = columns.mean(-1)
    offsets = space.as_errors(columns - mean[..., None], mean[..., None], axis=1) / len(means) ** 0.5
    between = spread_of(offsets, keep_cov=not isinstance(each._spread, Variances))
    cov = jax.tree.map(lambda within, own: within.mean(0) + own.reshape(within.shape[1:]), each._spread, between)
    if (posterior := each.posterior) is not None:
        samples = jnp.moveaxis(posterior._layout.pack(posterior.samples), 0, -3)
        posterior = _with_samples(posterior, samples.reshape(*samples.shape[:-3], -1, layout.size))
    mean = layout.unpack(space.normalised(mean, -1).reshape(means.shape[1:]))
    return Estimate(
        mean, cov, _common_flags(each.status), posterior=posterior, angles=each.angles, _rotations=each._rotations
    )


def averaged(target: Target, call: Callable[[Tree, RandomKey], Estimate], params: Tree, key: RandomKey) -> Estimate:
    """`params` has a leading axis of draws."""
    count, labelled = len(jax.tree.leaves(params)[0]), []

    def of_draw(params: Tree, key: RandomKey) -> Estimate:
        of_filter, of_samples = jax.random.split(key)
        labelled.append(found := call(params, of_filter))  # a transformation drops the labels
        return changed(found, posterior=_thinned(found.posterior, -(-_SAMPLES // count), of_samples))

    mixture = filter_jit(lambda *each: _mixed(target.for_each(of_draw, *each)))(params, jax.random.split(key, count))
    return changed(mixture, index=labelled[0].index, _labels=labelled[0]._labels)
