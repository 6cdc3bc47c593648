"""Expectation propagation for a sensor: which numbers its sites are on, and how a cavity is weighed.

The weighing is the density update's own, so every noise that it takes is taken here. A `Switching` noise also has a
site on its regimes, which is a likelihood for each.
"""

import dataclasses
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._support.numerics import joined, matmul, safe_divide, safe_log
from ..._support.relaxation import Proposal
from ..._support.roots import stacked
from ..._support.spaces import Space
from ..._support.trees import take
from ..._support.types import ChannelMask, Inputs, Memory, ReadingVector, Row, Scalar, StateVector
from ...kernels.conditioning import Gaussian
from ...readings.by_density import ByDensity
from ...readings.by_moments import ByMoments
from ...readings.by_own_law import ByOwnLaw
from ...readings.gaussian import Joint, Update, kalman_update, space_of_readings
from ...readings.in_two_parts import InTwoParts
from ...record import Faults
from .linearising import Anchored, AtReference, Relinearised
from .sites import Cavity, Site, step_of_site, with_site

_LEAST_LIKELIHOOD = 1e-12  # of a regime, so that the other rows can still bring it back


class Part(Protocol):
    """The channels that share a site."""

    @property
    def size(self) -> int:
        """How many numbers the site is on."""
        ...

    def numbers(self, joint: Joint) -> Gaussian:
        """What their density depends on."""
        ...

    def space(self, x: StateVector, row: Row, u: Inputs) -> Space: ...

    def weigh(self, cavity: Cavity, x: StateVector, regimes: Memory, y: ReadingVector, row: Row, u: Inputs) -> Update:
        """The last rows of the result are the cavity's normals, and its regimes are this row's."""
        ...


@dataclasses.dataclass(frozen=True)
class _AddedErrors:
    """The site is on what the channels would read without the errors that are weighed by their laws."""

    updater: ByDensity
    channels: np.ndarray

    @property
    def size(self) -> int:
        return len(self.channels)

    def numbers(self, joint: Joint) -> Gaussian:
        has_law = self.updater.weighed_channels()
        return Gaussian(jnp.where(has_law, joint.expected, 0), jnp.where(has_law[:, None], joint.readings, 0))

    def space(self, x: StateVector, row: Row, u: Inputs) -> Space:
        return space_of_readings(self.updater.system, x, row, u)

    def weigh(self, cavity: Cavity, x: StateVector, regimes: Memory, y: ReadingVector, row: Row, u: Inputs) -> Update:
        (expected, readings), normals = cavity.numbers, cavity.normals
        belief = joined([x, normals.mean]), stacked(jnp.zeros((len(x), 0)), normals.root)
        joint = Joint(*belief, expected, readings, jnp.abs(readings), readings[:, :0], self.space(x, row, u))
        y = jnp.where(self.updater.weighed_channels(), y[self.channels], jnp.nan)
        return self.updater.weigh(joint, regimes, y, row, u)

    def with_the_others(self, joint: Joint, y: ReadingVector, row: Row, u: Inputs) -> Update:
        """The Kalman update by the channels whose noise is all in the Gaussian."""
        has_law = self.updater.weighed_channels()
        if has_law.all():
            return _unchanged(joint)
        return kalman_update(self.updater.system, joint, jnp.where(has_law, jnp.nan, y[self.channels]), row, u)


@dataclasses.dataclass(frozen=True)
class _OwnLaws:
    """The site is on the state."""

    updater: ByOwnLaw
    channels: np.ndarray

    @property
    def size(self) -> int:
        return self.updater.system.state_size

    def numbers(self, joint: Joint) -> Gaussian:
        return joint.state(self.updater.system.state_size)

    def space(self, x: StateVector, row: Row, u: Inputs) -> Space:
        return self.updater.system.space_of_states

    def weigh(self, cavity: Cavity, x: StateVector, regimes: Memory, y: ReadingVector, row: Row, u: Inputs) -> Update:
        belief = Gaussian(*map(joined, zip(cavity.numbers, cavity.normals, strict=True)))
        return self.updater.update(self.updater.joint(belief, row, u), None, y[self.channels], row, u)


def _unchanged(joint: Joint) -> Update:
    never = jnp.asarray(False)
    return Update(joint.mean, joint.states, jnp.zeros(()), Faults(impossible=never), never)


def parts_of(updater: ByMoments) -> list[Part]:
    """There are none for the Kalman update."""
    if isinstance(updater, InTwoParts):
        first, added, second, own = updater.updates
        return [_AddedErrors(first, added), _OwnLaws(second, own)]
    channels = np.arange(updater.system.channels)
    if isinstance(updater, ByDensity):
        return [_AddedErrors(updater, channels)]
    return [_OwnLaws(updater, channels)] if isinstance(updater, ByOwnLaw) else []


class Sites(NamedTuple):
    """Of one row, or of all."""

    gaussians: list[Site]  # one for each part
    regimes: Memory  # shaped as the chances of the regimes


def _with_likelihoods(chances: Memory, likelihoods: Memory) -> tuple[Memory, Scalar]:
    """Bayes' rule for the regimes, and the log of its denominator."""
    products = jax.tree.map(jnp.multiply, chances, likelihoods)
    log_total = sum((safe_log(own.sum(0)).sum() for own in jax.tree.leaves(products)), jnp.zeros(()))
    return _normalised(products), log_total


def _normalised(weights: Memory) -> Memory:
    return jax.tree.map(lambda own: safe_divide(own, own.sum(-2, keepdims=True)), weights)


@dataclasses.dataclass(frozen=True)
class _BySites(AtReference):
    """Multiplies the belief by the row's sites, in the place of its readings' density."""

    def update(
        self, joint: Joint, regimes: Memory, y: ReadingVector, row: Row, u: Anchored, read: ChannelMask | None = None
    ) -> Update:
        parts, (sites, frames), x = parts_of(self.plain), u.sites, u.reference.after.mean
        for part in parts:
            joint = joint.with_rows(part.numbers(joint))
        first = parts[0]
        update = (
            first.with_the_others(joint, y, row, u.inputs) if isinstance(first, _AddedErrors) else _unchanged(joint)
        )
        belief, log_likelihood = Gaussian(update.mean, update.root), update.log_likelihood
        for part, site, frame in reversed(list(zip(parts, sites.gaussians, frames, strict=True))):
            kept, numbers = (take(belief, rows) for rows in (slice(-part.size), slice(-part.size, None)))
            belief, log_integral = with_site(kept, numbers, site, frame, part.space(x, row, u.inputs))
            log_likelihood += log_integral
        if regimes is not None:
            assert isinstance(self.plain, ByDensity)
            regimes, log_total = _with_likelihoods(regimes, sites.regimes)
            regimes, log_likelihood = self.plain.regimes_unread(regimes), log_likelihood + log_total
        return Update(*belief, log_likelihood, update.faults, update.singular, regimes)


@dataclasses.dataclass(frozen=True)
class WithSites(Relinearised):
    """The `sites` of its inputs are a row's `Sites`, and a `Frame` for each part."""

    def updater(self, u: Anchored) -> AtReference:
        return _BySites(super().updater(u).plain)


def regimes_given_the_others(updater: ByMoments, likelihoods: Memory) -> Memory:
    """Each row's cavity for the regimes. The chain's likelihood is linear in a row's site, with those as slopes."""
    if not isinstance(updater, ByDensity) or likelihoods is None:
        return None

    def step(chances: Memory, own: Memory) -> tuple[Memory, Scalar]:
        chances, log_total = _with_likelihoods(chances, own)
        return updater.regimes_unread(chances), log_total

    return _normalised(jax.grad(lambda each: lax.scan(step, updater.first_regimes(), each)[1].sum())(likelihoods))


class Weighing(NamedTuple):
    """What one row's readings say of its sites."""

    proposal: Proposal
    correction: Scalar  # added to the log integral of the prediction times the sites, it gives the row's likelihood
    faults: Faults


def weigh_again(
    updater: ByMoments,
    smoothed: list[Gaussian],
    predicted: list[Float[Array, "_ _"]],
    chances: Memory,
    y: ReadingVector,
    row: Row,
    u: Anchored,
) -> Weighing:
    """`smoothed` has each part's numbers, and `predicted` their roots given the earlier rows."""
    (sites, frames), x = u.sites, u.reference.after.mean
    steps, changes, faults, regimes = [], [], Faults(), None
    correction = -_with_likelihoods(chances, sites.regimes)[1]
    for part, site, frame, numbers, root in zip(
        parts_of(updater), sites.gaussians, frames, smoothed, predicted, strict=True
    ):
        cavity = Cavity.of(numbers, site, frame, part.space(x, row, u.inputs))
        update = part.weigh(cavity, x, chances, y, row, u.inputs)
        weighed = take(Gaussian(update.mean, update.root), slice(len(x), None))
        step, change = step_of_site(site, cavity.smoothed, weighed, matmul(frame.whitener, root))
        steps, changes, faults = [*steps, step], [*changes, change], faults.joined(update.faults)
        correction, regimes = correction + update.log_likelihood - cavity.log_integral, regimes or update.regimes
    wanted = jax.tree.map(
        lambda now, before: jnp.maximum(safe_divide(now, before), _LEAST_LIKELIHOOD), regimes, chances
    )
    step = Sites(steps, jax.tree.map(jnp.subtract, wanted, sites.regimes))
    changes += [own.ravel() for own in jax.tree.leaves(jax.tree.map(jnp.multiply, step.regimes, chances))]
    return Weighing(Proposal(step, joined(changes), jax.tree.map(jnp.ones_like, step)), correction, faults)
