"""Each part's share of the readings."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp

from .._support.numerics import diagonal, einsum
from .._support.types import Given, Inputs, Vector
from ..data import Axes, inputs_of_result
from ..drivers.truth import labels_of_estimate
from ..estimate import Estimate, changed, layout_of_estimate, with_infinite_variances
from ..model import Model
from .base import Added


def _columns_of(model: Model, estimate: Estimate, inputs: Given, names: list[str], per_run: bool) -> Inputs:
    """Each of those inputs, with an entry for every step of every run."""
    if not names:
        return {}
    leading = estimate.status.shape
    if per_run and len(leading) < 2:
        raise ValueError(f"per_run_inputs=True needs the estimate of a batch, but its leading axes are {leading}.")
    axes = Axes(runs=bool(per_run), steps=bool(leading))
    found = inputs_of_result(model, inputs, axes, labels_of_estimate(estimate), estimate.index)
    if not isinstance(found, Mapping) or not set(names) <= set(found):
        given = f"the columns {list(found)}" if isinstance(found, Mapping) else "none of them by name"
        raise ValueError(f"inputs must be a frame or a dict with the columns {names}, but has {given}.")
    shape = leading[len(leading) - axes.leading :]
    for name in names:
        if (own := jnp.shape(found[name])) not in (shape, (*shape, 1)):
            raise ValueError(
                f"inputs[{name!r}] must have the shape {shape} of the estimate's steps, but has {own}."
                + " If each run has its own, pass per_run_inputs=True." * (own == leading)
            )
    return {name: jnp.broadcast_to(jnp.reshape(found[name], shape), leading).ravel() for name in names}


def shares(model: Model, estimate: Estimate, *, inputs: Given = None, per_run_inputs: bool = False) -> Estimate:
    """What each part of a structural model adds to the prediction of the readings.

    Args:
        model: from `kx.systems.structural`.
        estimate: of its states, as `kx.smooth`, `kx.run` or `kx.forecast` gives it.
        inputs: what a `Regression` reads. Labelled rows are paired with the estimate's steps, as in the call that made
            it. Plain arrays need a row for each of those steps.
        per_run_inputs: in a batch, whether each run has its own.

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
    read = [name for part in sensor.parts.values() for name in part.columns]
    columns = _columns_of(model, estimate, inputs, read, per_run_inputs)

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
