"""Linearise every row about the smoothed path, and weigh its readings again, until the path settles."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._support.checks import require_memory
from ..._support.derivatives import detached
from ..._support.numerics import joined
from ..._support.relaxation import Proposal, settled
from ..._support.roots import stacked
from ..._support.trees import repeated, row_numbers, take, updated
from ..._support.types import Inputs, Row, Series, Tree
from ...estimate import changed
from ...kernels.conditioning import Gaussian
from ...readings.by_moments import ByMoments
from ...readings.gaussian import Joint
from ...record import unless_settled, with_faults
from ..recursion import KalmanFilter, State
from ..smoother import Hindsight
from .by_rows import is_unsettled, without_status
from .linearising import (
    Anchored,
    Reference,
    Relinearised,
    arguments_of,
    reference_at,
    size_of_arguments,
    step_towards,
)
from .propagation import Sites, Weighing, WithSites, parts_of, regimes_given_the_others, weigh_again
from .sites import Frame, Site

# All rows' sites change at once, each as if the others stayed, so whole steps would overshoot.
_FIRST_SHARE_OF_SITES = 0.7

LookBack = Callable[[KalmanFilter, Series, Inputs], Hindsight]


class _Guess(NamedTuple):
    """What is iterated, for every row."""

    reference: Reference
    sites: Sites | None


@dataclasses.dataclass(frozen=True)
class IteratedPaths:
    """For one sequence. Every pass is made by `look_back`, in sequence or in parallel."""

    base: KalmanFilter
    look_back: LookBack
    ys: Series
    inputs: Inputs

    @functools.cached_property
    def _updater(self) -> ByMoments:
        return self.base.plain_updater(take(self.inputs, 0))

    def _watched(self, kalman: KalmanFilter, state: State, joint: Joint, row: Row) -> Gaussian:
        """The arguments of the model's functions, and below them the numbers of each site."""
        laws = [arguments_of(kalman, state, Gaussian(joint.mean, joint.states), row)]
        laws += [part.numbers(joint) for part in parts_of(self._updater)]
        return Gaussian(joined([law.mean for law in laws]), stacked(*(law.root for law in laws)))

    def _of_each_site(self, watched: Tree) -> list[Tree]:
        rest, found = take(watched, (slice(None), slice(size_of_arguments(self.base), None))), []
        for part in parts_of(self._updater):
            found.append(take(rest, (slice(None), slice(part.size))))
            rest = take(rest, (slice(None), slice(part.size, None)))
        return found

    def _anchored(self, guess: _Guess, frames: list[Frame]) -> Anchored:
        return Anchored(self.inputs, guess.reference, None if guess.sites is None else (guess.sites, frames))

    def _pass(self, guess: _Guess, frames: list[Frame]) -> Hindsight:
        kalman = (Relinearised if guess.sites is None else WithSites).of(self.base)
        return self.look_back(dataclasses.replace(kalman, watch=self._watched), self.ys, self._anchored(guess, frames))

    def _weighed(self, hindsight: Hindsight, guess: _Guess, frames: list[Frame]) -> Weighing:
        assert guess.sites is not None
        assert hindsight.links.predicted is not None
        smoothed, predicted = map(self._of_each_site, (hindsight.watched(), hindsight.links.predicted.root))
        chances, rows = regimes_given_the_others(self._updater, guess.sites.regimes), row_numbers(len(self.ys))
        weigh = jax.vmap(functools.partial(weigh_again, self._updater))
        return weigh(smoothed, predicted, chances, self.ys, rows, self._anchored(guess, frames))

    def _plain_pass(self) -> Hindsight:
        return self.look_back(dataclasses.replace(self.base, watch=self._watched), self.ys, self.inputs)

    def _first_guess(self, hindsight: Hindsight) -> tuple[_Guess, list[Frame]]:
        """From the plain smoother. Its result stands in for the cavities, though it holds the row's own readings."""
        reference = jax.vmap(functools.partial(reference_at, self.base))(hindsight.watched())
        if not (parts := parts_of(self._updater)):
            return _Guess(reference, None), []
        frames = list(map(jax.vmap(Frame.of), self._of_each_site(hindsight.watched())))
        flat = [Site(jnp.zeros((part.size, part.size)), jnp.zeros(part.size)) for part in parts]
        flat = repeated(Sites(flat, jax.tree.map(jnp.ones_like, self._updater.first_regimes())), len(self.ys))
        # The first pass has no step to shorten, so it must be safe. Beside a far vaguer prediction no site is negative.
        links = hindsight.links._replace(predicted=jax.tree.map(lambda leaf: 1e3 * leaf, hindsight.links.predicted))
        step = self._weighed(hindsight._replace(links=links), _Guess(reference, flat), frames).proposal.step
        return _Guess(reference, jax.tree.map(jnp.add, flat, step)), frames

    def _proposal(self, frames: list[Frame], guess: _Guess) -> Proposal:
        hindsight = self._pass(guess, frames)
        path = jax.vmap(functools.partial(step_towards, self.base))(guess.reference, hindsight.watched())
        if guess.sites is None:
            return Proposal(_Guess(path.step, None), path.change, _Guess(path.scale, None))
        sites = self._weighed(hindsight, guess, frames).proposal
        change = joined([path.change, sites.change], 1)
        return Proposal(_Guess(path.step, sites.step), change, _Guess(path.scale, sites.scale))

    def hindsight(self, max_iterations: int, last_look_back: LookBack | None = None) -> Hindsight:
        """That of the last pass, with its likelihood and its status complete."""
        has_sites, quiet = bool(parts_of(self._updater)), self._quiet()
        floats = 8 * len(self.ys) * sum(part.size**2 for part in parts_of(self._updater))
        require_memory(floats, f"Weighing {len(self.ys):,} rows again", "Use fewer rows, or drop kx.Iterated.")
        # A site suits its cavity, so a filter with sites predicts the readings poorly. The checks get the plain ones.
        plain = (self if has_sites else quiet)._constant()._plain_pass()
        first, frames = quiet._constant()._first_guess(plain)
        share = _FIRST_SHARE_OF_SITES if has_sites else 1.0
        guess, change = settled(functools.partial(quiet._proposal, frames), first, max_iterations, share)
        last = dataclasses.replace(quiet if has_sites else self, look_back=last_look_back or self.look_back)
        hindsight = last._pass(guess, frames)
        estimate = hindsight.filtered
        if has_sites:
            weighing, innovation = self._weighed(hindsight, guess, frames), plain.filtered.innovation
            innovation = innovation and updated(innovation, log_density=plain.filtered.log_likelihood)
            terms = estimate.log_likelihood + weighing.correction  # pyright: ignore[reportOptionalOperand]
            estimate = with_faults(changed(estimate, log_likelihood=terms, innovation=innovation), weighing.faults)
        if (innovation := estimate.innovation) is not None and innovation.bends is not None:
            rows = hindsight.watched(), innovation.moments, row_numbers(len(self.ys)), self.inputs
            estimate = changed(estimate, innovation=updated(innovation, bends=jax.vmap(self._bends)(*rows)))
        return hindsight._replace(filtered=unless_settled(estimate, is_unsettled(change)))

    def _bends(self, smoothed: Gaussian, moments: Array, row: Row, u: Inputs) -> Array | None:
        """The lines need hold only over the smoothed spread."""
        size, end = self.base.system.state_size, size_of_arguments(self.base)
        before, after = take(smoothed, slice(size)), take(smoothed, slice(end - size, end))
        return take(self.base.bends([before, after, after], moments, row, u), slice(1))

    def _quiet(self) -> "IteratedPaths":
        return dataclasses.replace(self, base=without_status(self.base))

    def _constant(self) -> "IteratedPaths":
        """The first guess needs no derivative."""
        system, ys, inputs = detached((self.base.system, self.ys, self.inputs))
        return IteratedPaths(dataclasses.replace(self.base, system=system), self.look_back, ys, inputs)
