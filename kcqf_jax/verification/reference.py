"""The exact answer, from a sampling method that is given more samples until independent repeats of it agree.

The bootstrap filter is tried first at each size, since it assumes nothing. A guided one needs far fewer particles,
but may miss a peak in all its repeats alike. So it counts only if the bootstrap filter does not contradict it.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from .._support.numerics import epsilon
from .._support.types import RandomKey
from ..estimate import Estimate, space_of_estimate
from ..kcqf import KCQF
from ..method import Method
from ..particles import ParticleFilter
from ..status import Status
from .answers import Answer, PerComponent, PerRun, Question, States

REPEATS = 8
STANDARD_ERRORS = 3.0  # that a difference may owe to the reference
_FIRST_SIZE, _GROWTH = 1024, 8
_MOST_OWN_ERROR = 0.2  # of the tolerance, for the reference's standard errors
_NEGLIGIBLE_SHARE = 0.05  # of a component's standard deviation at its vaguer steps
_UNSOUND = Status.COLLAPSED | Status.DEGENERATE | Status.IMPOSSIBLE | Status.NOT_FINITE | Status.COARSE


class Family(NamedTuple):
    """A method that is exact in the limit, for any number of samples."""

    build: Callable[[int], Method]
    call: str  # as a user would write it, with a place for that number


class Reference(NamedTuple):
    """The average of the repeats. Each error is a standard error."""

    call: str
    mean: States
    std: PerComponent
    negligible: PerComponent  # a spread that is too small to judge
    mean_error: PerComponent  # in units of `scale`
    std_error: PerComponent  # likewise
    log_likelihood: PerRun
    log_likelihood_error: PerRun
    unsound: Bool[np.ndarray, "*runs steps"]  # where most repeats were flagged
    contradicted: bool = False

    @property
    def scale(self) -> PerComponent:
        return np.hypot(self.std, self.negligible)

    def own_error(self, limits: "Limits") -> float:
        """The largest of its errors, as a share of the limit that it is to judge."""
        shares = [
            self.mean_error.max() / limits.mean,
            self.std_error.max() / np.log(limits.std_ratio),
            self.log_likelihood_error.max() / limits.log_likelihood,
        ]
        return float(np.max(np.nan_to_num(shares, nan=np.inf, posinf=np.inf)))

    def is_settled(self, limits: "Limits") -> bool:
        return self.own_error(limits) <= _MOST_OWN_ERROR and not (self.unsound.any() or self.contradicted)


class Limits(NamedTuple):
    """How far off a method may be."""

    mean: float
    std_ratio: float
    log_likelihood: float

    @staticmethod
    def of(tolerance: float, steps: int) -> "Limits":
        """The errors of a likelihood's terms add up, so a long run is allowed more."""
        return Limits(tolerance, 1 + 2 * tolerance, 2 * tolerance * max(steps / 100, 1))


def difference(estimate: Estimate, values: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """The short way round for angles. It is taken in float64, so that it adds no rounding, unless it has rotations."""
    if estimate._rotations:
        both = jnp.asarray(np.stack(np.broadcast_arrays(values, origin)))
        return np.asarray(space_of_estimate(estimate).errors(both[0], both[1], -1), float)
    period = space_of_estimate(estimate).period
    period = np.zeros(1) if period is None else np.asarray(period, float)
    return values - origin - period * np.round((values - origin) / np.where(period > 0, period, np.inf))


def _averaged(call: str, answers: list[Answer]) -> Reference:
    first, (means, stds, logs) = answers[0], map(np.array, list(zip(*answers, strict=True))[1:])
    offsets = difference(first.estimate, means, first.mean)
    space, std = space_of_estimate(first.estimate), np.sqrt(np.mean(stds**2, 0) + offsets.var(0))
    mean = np.asarray(space.plus_errors(first.mean, offsets.mean(0), -1), float)  # pyright: ignore[reportArgumentType]
    rounding = 64 * epsilon() * np.abs(space.without_scalar_parts(jnp.asarray(mean), -1)) + np.finfo(np.float32).tiny
    negligible = _NEGLIGIBLE_SHARE * np.quantile(std, 0.75, axis=-2, keepdims=True) + rounding
    scale, log_mean = np.hypot(std, negligible), np.logaddexp.reduce(logs) - np.log(REPEATS)
    spreads = offsets / scale, np.hypot(stds, negligible) / scale, logs
    mean_error, std_error, log_error = (values.std(0, ddof=1) / REPEATS**0.5 for values in spreads)
    unsound = np.mean([np.asarray(own.estimate.status) & int(_UNSOUND) != 0 for own in answers], 0) > 0.5
    return Reference(call, mean, std, negligible, mean_error, std_error, log_mean, log_error, unsound)


def _contradicts(plain: Reference, guided: Reference) -> bool:
    """Too few particles make a likelihood too low, as does a missed peak. One that is too high is very rare."""
    allowed = STANDARD_ERRORS * np.hypot(plain.log_likelihood_error, guided.log_likelihood_error) + 0.1
    return bool(np.any(plain.log_likelihood - guided.log_likelihood > allowed))


def families_for(question: Question) -> list[Family]:
    """The particle filter would need `n_keys` for some noises, and is then not exact. The KCQF takes those."""
    proposal = "smoothed" if question.smoothed else "linearised"
    try:
        ParticleFilter(_FIRST_SIZE).check(question.data.model)
    except ValueError:
        return [Family(lambda size: KCQF(size, "all"), 'kx.KCQF({}, "all")')]
    guided = Family(
        lambda size: ParticleFilter(size, proposal=proposal), f'kx.ParticleFilter({{}}, proposal="{proposal}")'
    )
    return [Family(ParticleFilter, "kx.ParticleFilter({})"), guided]


def _sizes(most: int) -> Iterator[int]:
    size = _FIRST_SIZE
    while size < most:
        yield size
        size *= _GROWTH
    yield most


def grown(question: Question, families: list[Family], limits: Limits, most: int, key: RandomKey) -> Reference:
    """The first reference that settles, or else the best that was found with up to `most` samples."""

    def of(family: Family, size: int) -> Reference:
        (method := family.build(size)).check(question.data.model)
        keys = jax.random.split(jax.random.fold_in(key, len(found)), REPEATS)
        with np.errstate(all="ignore"):
            return _averaged(family.call.format(size), [question.answer_of(method, own) for own in keys])

    found: list[Reference] = []
    for size in _sizes(most):
        found.append(plain := of(families[0], size))
        if families[1:] and not plain.is_settled(limits):
            with contextlib.suppress(ValueError):  # the guide cannot take every model
                guided = of(families[1], size)
                found.append(guided._replace(contradicted=_contradicts(plain, guided)))
            if found[-1].contradicted or found[-1] is plain:
                families = families[:1]
        if found[-1].is_settled(limits):
            return found[-1]
    return min(found, key=lambda reference: (reference.contradicted, reference.own_error(limits)))
