"""The result of a fit."""

from typing import NamedTuple

from jaxtyping import Array, Float, Int

from .._support.types import Tree


class Fit(NamedTuple):
    """What `fit` found.

    Attributes:
        params: the fitted parameters, in the structure that they came in.
        losses: (steps,). Minus the mean log-likelihood of a row, or the loss on the true states, before each step. It
            includes a row's share of a prior. If the fit ended early, the last one repeats.
        skipped: how many steps were skipped because the loss or its gradient was not finite.

    Example:
        >>> params, losses, skipped = kx.fit(kx.EKF(), build, {"q": 1000.0, "r": 10_000.0}, flow)
    """

    params: Tree
    losses: Float[Array, " steps"]
    skipped: Int[Array, ""]
