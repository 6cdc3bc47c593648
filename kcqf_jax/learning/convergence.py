"""Tell whether a descent has found a maximum, and say so where it has not."""

import jax.numpy as jnp
import numpy as np

from ..status import warn
from .descent import Descent, descend
from .objective import Objective, named_entries, sizes_of
from .steppers import Stepper

_LEAST_GAIN = 0.05  # of log-likelihood
_STANDARD_ERRORS = 2.5  # about a maximum the steps undo each other, so the mean gradient is smaller than by chance

NOT_CONVERGED = (
    "fit has not converged: {}. Use more steps, start from this result, or try another optimizer. A parameter that "
    "runs to 0 or infinity is not pinned down by the data."
)


def _still_pulled(objective: Objective, descent: Descent) -> str | None:
    """A noisy gradient that kept one sign over the last steps, and by enough to matter."""
    count, _, pull, squares = (np.asarray(total, float) for total in descent.tail)
    if count < 8:
        return "it took too few steps to tell"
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
    """Whether the last steps gained, or a step of any length downhill does. That needs no new compilation."""
    losses, (point, loss, gradient) = np.asarray(descent.losses), descent.good
    gain = objective.rows * (losses[-min(3, len(losses)) :].min() - loss)
    at_the_end = descent.handed_to(stepper, point)._replace(number=jnp.int32(len(losses)))
    for share in (0.1, 0.01, 0.001):
        probe = at_the_end._replace(point=point - share * sizes_of(point) * jnp.sign(gradient))
        gain = max(gain, objective.rows * (loss - descend(objective, stepper, probe, probe.number + 1).good.loss))
    return f"the log-likelihood can still rise by {gain:.2g} or more" if gain > _LEAST_GAIN else None


def warn_about_descent(objective: Objective, stepper: Stepper, descent: Descent, routine: int) -> None:
    """Up to `routine` skipped steps are a part of how the stepper works."""
    started = np.isfinite(descent.good.loss)
    if descent.skipped > routine or not started:
        warn(
            f"fit skipped {descent.skipped} of {len(descent.losses)} steps, whose loss or gradient was not finite. Try "
            "a smaller learning rate, a better start, or parameters that cannot turn invalid, such as log variances."
        )
    if not started:
        return
    if unfelt := named_entries(objective.layout, ~descent.felt):
        warn(
            f"fit got no gradient for {unfelt}, which stayed at the start. If the model uses it through counts, "
            "regimes or other discrete draws, pass gradient=False."
        )
    if objective.noisy:
        why = _still_pulled(objective, descent) or _still_falling(objective, descent)
    else:
        why = _can_still_gain(objective, stepper, descent)
    if why:
        warn(NOT_CONVERGED.format(why))
