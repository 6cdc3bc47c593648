"""Tell whether a descent has found a maximum, and say so where it has not."""

import jax.numpy as jnp
import numpy as np

from .._support.types import Vector
from ..status import warn
from .descent import Descent, descend, first_descent
from .objective import Objective, named_entries, sizes_of
from .steppers import Stepper

_LEAST_GAIN = 0.05  # of log-likelihood
_STANDARD_ERRORS = 2.5  # about a maximum the steps undo each other, so the mean gradient is smaller than by chance

NOT_CONVERGED = (
    "fit has not converged: {}. Use more steps, start from this result, or try another optimizer. A parameter that "
    "runs to 0 or infinity is not pinned down by the data."
)


def _loss_at(objective: Objective, stepper: Stepper, descent: Descent, point: Vector, back: int = 0) -> float:
    """With the random numbers of `back` steps before the end. Through `descend`, it needs no new compilation."""
    steps = len(descent.losses)
    probe = first_descent(stepper, point, steps)._replace(number=jnp.int32(steps - back))
    loss = float(descend(objective, stepper, probe, jnp.int32(steps - back + 1)).good.loss)
    return loss if np.isfinite(loss) else float(descent.good.loss)


def _too_short(descent: Descent) -> str | None:
    return "it took too few steps to tell" if descent.tail.count < 8 else None


def _strayed(objective: Objective, stepper: Stepper, descent: Descent, answer: Vector) -> str | None:
    """An answer far worse than a stretch on the way to it. A gradient that is mostly noise lets it wander off."""
    losses = objective.rows * np.asarray(descent.losses, float)
    on_the_way = np.where(np.isfinite(losses), losses, np.inf)[: -int(descent.tail.count)]
    best = np.convolve(on_the_way, np.full(8, 1 / 8), "valid").min()
    noise = np.median(abs(np.diff(losses[np.isfinite(losses)])))
    lost = objective.rows * np.mean([_loss_at(objective, stepper, descent, answer, back) for back in range(4)]) - best
    if lost <= max(3 * noise, 2):
        return None
    return f"the log-likelihood was {lost:.0f} higher on the way. If the gradient is mostly noise, try gradient=False"


def _still_pulled(objective: Objective, descent: Descent) -> str | None:
    """A noisy gradient that kept one sign over the last steps, and by enough to matter."""
    count, _, pull, squares = (np.asarray(total, float) for total in descent.tail)
    mean = pull / count
    error = np.sqrt(np.maximum(squares / count - mean**2, 0) / count)
    pulled = (abs(mean) > _STANDARD_ERRORS * error) & (objective.rows * abs(mean) * 0.1 > 0.5)
    return f"the gradient still pulls {named_entries(objective.layout, pulled) or 'params'}" if pulled.any() else None


def _still_falling(objective: Objective, descent: Descent) -> str | None:
    """A noisy loss that fell over the steps whose mean is the answer."""
    losses = objective.rows * np.asarray(descent.losses, float)[-int(descent.tail.count) :]
    first, _, last = np.array_split(losses[np.isfinite(losses)], 3)
    gain, error = first.mean() - last.mean(), np.sqrt((first.var() + last.var()) / len(last))
    return f"the log-likelihood still rose by {gain:.2g} over its last steps" if gain > max(4 * error, 2) else None


def _can_still_gain(objective: Objective, stepper: Stepper, descent: Descent) -> str | None:
    """Whether the last steps gained, or a step of any length downhill does."""
    losses, (point, loss, gradient) = np.asarray(descent.losses), map(np.asarray, descent.good)
    gain = objective.rows * (losses[-min(3, len(losses)) :].min() - loss)
    for share in (0.1, 0.01, 0.001):
        probe = jnp.asarray(point - share * sizes_of(point) * np.sign(gradient))
        gain = max(gain, objective.rows * (loss - _loss_at(objective, stepper, descent, probe)))
    return f"the log-likelihood can still rise by {gain:.2g} or more" if gain > _LEAST_GAIN else None


def away_from_an_edge(objective: Objective, stepper: Stepper, descent: Descent) -> Vector | None:
    """A better point, if a parameter went to the edge of its support while the others were far off, and stayed.

    Its coordinate has no gradient there, and nothing tells its scale. So that is raised tenfold while it does no harm.
    """
    point, least = np.asarray(descent.good.point), float(descent.good.loss)
    with_edges = [] if objective.prior is None else np.flatnonzero(objective.prior.has_edges(objective.layout.sizes))
    for entry in with_edges:
        best, lowest = point, least
        for factor in 10.0 ** np.arange(1, 16):
            probe = np.where(np.arange(len(point)) == entry, factor * max(abs(point[entry]), 1e-15), point)
            loss = _loss_at(objective, stepper, descent, jnp.asarray(probe, float))
            if objective.rows * (loss - lowest) > _LEAST_GAIN:
                break
            best, lowest = (probe, loss) if loss < lowest else (best, lowest)
        if objective.rows * (least - lowest) > _LEAST_GAIN:
            return jnp.asarray(best, float)
    return None


def warn_about_descent(objective: Objective, stepper: Stepper, descent: Descent, answer: Vector, routine: int) -> None:
    """Up to `routine` skipped steps are a part of how the stepper works."""
    started = np.isfinite(descent.good.loss)
    if not started and (fault := objective.what_is_not_finite(descent.good.point)):
        warn(f"fit could not take a step, since at the start {fault}.")
    elif int(descent.skipped) > routine or not started:
        warn(
            f"fit skipped {descent.skipped} of {len(descent.losses)} steps, whose loss or gradient was not finite. Try "
            "a smaller learning rate, a better start, or parameters that cannot turn invalid, such as log variances."
        )
    if not started:
        return
    if unfelt := named_entries(objective.layout, ~np.asarray(descent.felt)):
        warn(
            f"fit got no gradient for {unfelt}, which stayed at the start. Check that the model uses it. If that is "
            "through a transition's own discrete draws, or the filter does not weigh its samples, pass gradient=False."
        )
    if objective.noisy:
        why = (
            _too_short(descent)
            or _strayed(objective, stepper, descent, answer)
            or _still_pulled(objective, descent)
            or _still_falling(objective, descent)
        )
    else:
        why = _can_still_gain(objective, stepper, descent)
    if why:
        warn(NOT_CONVERGED.format(why))
