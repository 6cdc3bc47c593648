"""Each part's share of the readings."""

import jax
import jax.numpy as jnp
import numpy as np

from .._support.numerics import diagonal, einsum
from .._support.types import Given, Inputs, Vector
from ..estimate import Estimate, changed, layout_of_estimate, with_infinite_variances
from ..model import Model
from .base import Added


def _columns_of(inputs: Given, names: list[str], leading: tuple[int, ...]) -> Inputs:
    try:
        return {name: jnp.broadcast_to(jnp.asarray(np.asarray(inputs[name], float)), leading).ravel() for name in names}
    except (TypeError, KeyError, IndexError, ValueError) as error:
        raise ValueError(
            f"inputs must be a frame or a dict with the columns {names}, and a row for each of the estimate's "
            f"{leading[-1:]} steps, but reading them failed: {error!r}."
        ) from error


def shares(model: Model, estimate: Estimate, *, inputs: Given = None) -> Estimate:
    """What each part of a structural model adds to the prediction of the readings.

    Args:
        model: from `kx.systems.structural`.
        estimate: of its states, as `kx.smooth`, `kx.run` or `kx.forecast` gives it.
        inputs: what a `Regression` reads, with a row for each step of the estimate.

    Returns:
        An `Estimate` whose mean is a dict with one number for each part. Those add up to the prediction.

    Example:
        >>> river = kx.systems.structural({"trend": kx.parts.Trend(38.0, 1.0)}, kx.Normal(std=123.0))
        >>> list(kx.parts.shares(river, kx.smooth(kx.EKF(), river, flow)).to_frame())
        ['mean_trend', 'std_trend', 'ok', 'status']
    """
    if not isinstance(sensor := getattr(model, "measurement", None), Added):
        raise TypeError("model must come from kx.systems.structural, and comes before the estimate.")
    if not isinstance(estimate, Estimate) or not isinstance(estimate.mean, dict) or {*estimate.mean} != {*sensor.parts}:
        raise ValueError(f"estimate must be of this model's states, which have the parts {list(sensor.parts)}.")
    layout, leading, names = layout_of_estimate(estimate), estimate.status.shape, sorted(sensor.parts)
    columns = _columns_of(inputs, [name for part in sensor.parts.values() for name in part.columns], leading)

    def of_state(x: Vector, u: Inputs) -> Vector:
        each = sensor.shares(layout.unpack(x), u)
        return jnp.stack([each[name] for name in names])

    states = layout.pack(estimate.mean)
    loadings = jax.vmap(jax.jacfwd(of_state))(states.reshape(-1, layout.size), columns)
    loadings = loadings.reshape(*leading, len(names), layout.size)
    mean = einsum("...pi,...i->...p", loadings, states)
    cov = einsum("...pi,...ij,...qj->...pq", loadings, jnp.where(estimate.cov == jnp.inf, 0, estimate.cov), loadings)
    unknown = ((loadings != 0) & (diagonal(estimate.cov) == jnp.inf)[..., None, :]).any(-1)
    found = changed(estimate, mean=dict(zip(names, jnp.unstack(mean, axis=-1), strict=True)), cov=cov, posterior=None)
    return with_infinite_variances(found, unknown)
