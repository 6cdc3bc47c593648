"""Make an approximate posterior exact, by importance sampling (Vihola, Helske and Franks, 2020).

Each draw is weighed by an unbiased likelihood over the one that it was drawn with. Each chain is then resampled in its
own order, so that copies lie side by side, and the usual diagnostics count what the weights have cost.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._support.calls import filter_jit
from .._support.types import RandomKey
from .chains import Chains
from .kernels import blackjax
from .progress import Progress
from .target import Draw, Evaluator


class Weights(NamedTuple):
    effective_share: float
    tail_shape: float  # Pareto's k. From 1/2 on the weights have no variance, and from 1 on no mean.
    log_means: Float[np.ndarray, " chains"]


@filter_jit
def _resampled(key: RandomKey, logs: Float[np.ndarray, "chains draws"]) -> tuple[Int[Array, "chains draws"], Array]:
    (chains, draws), systematic = logs.shape, blackjax().smc.resampling.systematic
    weights = jnp.nan_to_num(jax.nn.softmax(logs), nan=1 / draws)
    kept = jax.vmap(lambda key, weights: systematic(key, weights, draws))(jax.random.split(key, chains), weights)
    return kept, blackjax().diagnostics.psis_weights(logs.ravel() - logs.max())[1]


def corrected(exact: Evaluator, chains: Chains, key: RandomKey, progress: Progress) -> tuple[Chains, Weights]:
    (points, approximate), (of_filter, of_resampling) = jax.device_get(chains.draws), jax.random.split(key)
    better = exact(points.reshape(-1, points.shape[-1]), of_filter, progress).log_likelihood.reshape(approximate.shape)
    logs = np.asarray(better - approximate)
    if not np.isfinite(logs).any():
        raise ValueError(
            "correct must give some draw a finite likelihood, but gave none. Look at the status of kx.smooth with it, "
            "or give it more particles."
        )
    kept, tail_shape = jax.device_get(_resampled(of_resampling, logs))
    weights, places = np.exp(logs.astype(float) - logs.max()), (np.arange(len(kept))[:, None], kept)
    log_means = np.logaddexp.reduce(logs.astype(float), 1) - np.log(logs.shape[1])
    found = Weights(float(weights.mean() ** 2 / np.mean(weights**2)), float(tail_shape), log_means)
    return chains._replace(draws=Draw(points[places], better[places])), found
