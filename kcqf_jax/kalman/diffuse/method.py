"""A Gaussian filter's hooks, for a model whose start is partly `Diffuse`."""

import dataclasses
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._support.derivatives import detached, recomputed
from ..._support.draws import Draws
from ..._support.numerics import diagonal, epsilon, joined, matmul, safe_sqrt
from ..._support.roots import triangular
from ..._support.trees import row_numbers, take, updated
from ..._support.types import Inputs, MaybeKey, ReadingVector, Row, Series, Square, StateVector, WholeRuns
from ...distributions.simple import normal_from_root
from ...distributions.structured import diffuse_places, known_where_diffuse
from ...engine.system import System
from ...estimate import Estimate, changed, with_infinite_variances
from ...kernels.transforms import linearised
from ...method import Method, PathSampler, PredictsReadings, ReadingsAhead, Smoother
from ...method.abilities import Wrapper
from ...readings.by_moments import ByMoments
from ...record import Faults, with_faults
from ..affine import is_affine
from ..recursion import KalmanFilter
from .carry import Carry, depends_on_free, least_slope, slopes_of_transition
from .evidence import product_without_rounding
from .exact import exact_step, widening_for_smoother
from .widening import Widened, least_slope_to_widen, mean_and_std, with_bends_of_the_free, with_wide_priors

Unknown = Bool[Array, "steps n"]

_FLOATS_OF_ROUNDING = 32  # the backward pass gathers about ten, which must be well within a standard deviation


def _starting_at(system: System, initial: object) -> System:
    return updated(system, model=updated(system.model, initial=initial))


def _with_unknowns_at_zero(system: System) -> System:
    return _starting_at(system, known_where_diffuse(system.model.initial))


class _FirstPass(NamedTuple):
    """The filter's estimates, and a start from which the plain method gives nearly the same as from the diffuse one."""

    filtered: Estimate
    widened: Widened | None  # for each row, unless the filter is exact
    system: System  # with that start
    free: Float[Array, "n unknowns"]  # the directions of the first state that no reading fixed
    places: np.ndarray  # of the unknowns in the state

    def with_terms(self, found: Estimate) -> Estimate:
        """What the plain method found from that start, with the diffuse likelihood and checks."""
        if self.widened is not None:
            return jax.vmap(Widened.added_to)(self.widened._replace(unknown=self.widened.unknown & False), found)
        return changed(self.filtered, mean=found.mean, cov=found.cov, status=self.filtered.status | found.status)

    def lost_to_rounding(self, smoothed: Estimate, inputs: Inputs) -> Faults:
        """An unknown that is first read faintly has a vast error. Smoothing removes that, but not its rounding."""
        before, after, system = detached((self.filtered, smoothed, self.system))
        errors = jnp.maximum(
            jnp.abs(after.mean - before.mean), safe_sqrt(jnp.nan_to_num(diagonal(before.cov), posinf=0))
        )
        rounding = _FLOATS_OF_ROUNDING * epsilon() * lax.cummax(errors, reverse=True)
        is_lost = ((errors > 0) & (rounding**2 > diagonal(after.cov)))[:, self.places].any(1)
        return Faults(coarse=is_lost & system._every_channel_has_noise(take(inputs, 0)))

    def never_fixed(self, means: Float[Array, "steps n"], inputs: Inputs) -> Unknown:
        """Which components depend on those directions, along a path with these means."""
        system, free, means, inputs = detached((self.system, self.free, means, inputs))
        tolerance = least_slope() if self.widened is None else least_slope_to_widen()

        def move(free: Array, item: tuple[StateVector, Row, Inputs]) -> tuple[Array, Array]:
            free = product_without_rounding(slopes_of_transition(system, *item), free, tolerance)
            return free, (free != 0).any(1)

        before = joined([system.model.initial.channel_means()[None], means[:-1]])
        return system.scan_rows(move, free, (before, row_numbers(len(means)), inputs))


class FromDiffuseStart(Wrapper, Smoother, PathSampler, PredictsReadings):
    """It stands in for `method` within a call. `by_paths` tells that the method's `filter` is no loop of its steps."""

    method: Method
    by_paths: bool = eqx.field(static=True, default=False)

    def _kalman(self, system: System) -> KalmanFilter:
        kalman = self.method._filter_for(_with_unknowns_at_zero(system))  # pyright: ignore[reportAttributeAccessIssue]
        return dataclasses.replace(kalman, transform=linearised)

    def _is_exact(self, system: System, u: Inputs) -> bool:
        return type(self._kalman(system).plain_updater(u)) is ByMoments and is_affine(system, u)

    def start(self, system: System, key: MaybeKey, u: Inputs) -> Carry:
        known = self.method.start(_with_unknowns_at_zero(system), key, u)
        return Carry.at_start(known, diffuse_places(system.model.initial))

    def _step(
        self, system: System, carry: Carry, y: ReadingVector, row: Row, u: Inputs
    ) -> tuple[Carry, tuple[Estimate, Widened | None]]:
        kalman = self._kalman(system)
        if self._is_exact(system, u):
            step = partial(exact_step, kalman, diffuse_places(system.model.initial))
            carry, estimate = recomputed(step)(carry, y, row, u)
            return carry, (estimate, None)
        after, widened = recomputed(partial(with_wide_priors, kalman))(carry, y, row, u)
        known, estimate = self.method.step(kalman.system, after.known, y, row, u)
        after = after._replace(known=known)
        return after, (widened.added_to(with_bends_of_the_free(kalman, carry, after, estimate, row, u)), widened)

    def step(self, system: System, carry: Carry, y: ReadingVector, row: Row, u: Inputs) -> tuple[Carry, Estimate]:
        carry, (estimate, _) = self._step(system, carry, y, row, u)
        return carry, estimate

    def _first_pass(self, system: System, ys: Series, inputs: Inputs) -> _FirstPass:
        first, rows = self.start(system, None, take(inputs, 0)), (ys, row_numbers(len(ys)), inputs)
        last, (filtered, widened) = system.scan_rows(
            lambda carry, row: self._step(system, carry, *row), first, rows, with_carry=True
        )
        if widened is not None:
            last, widened = detached((last, widened))
        solution = last.evidence.solved(least_slope() if widened is None else least_slope_to_widen())
        prior: Square = detached(last.prior + widening_for_smoother() * solution.root())
        slopes = first.slopes[: system.state_size]
        mean, root = known_where_diffuse(system.model.initial).checked_moments()
        root = triangular(joined([root, matmul(slopes, prior)], 1))
        proper = _starting_at(system, normal_from_root(mean + matmul(slopes, last.centre + solution.mean), root))
        return _FirstPass(
            filtered, widened, proper, matmul(slopes, solution.free), diffuse_places(system.model.initial)
        )

    def filter(self, system: System, ys: Series, inputs: Inputs, key: MaybeKey) -> Estimate:
        if not self.by_paths or self._is_exact(system, take(inputs, 0)):
            return super().filter(system, ys, inputs, key)
        first = self._first_pass(system, ys, inputs)
        return first.with_terms(self.method.filter(first.system, ys, inputs, key))

    def smooth(self, system: System, ys: Series, inputs: Inputs, key: MaybeKey) -> Estimate:
        first = self._first_pass(system, ys, inputs)
        smoothed = first.with_terms(self.method.smooth(first.system, ys, inputs, key))
        if first.widened is not None:
            smoothed = with_faults(smoothed, first.lost_to_rounding(smoothed, inputs))
        return with_infinite_variances(smoothed, first.never_fixed(smoothed.mean, inputs))

    def sample_paths(
        self, system: System, ys: Series, inputs: Inputs, key: MaybeKey, draws: Draws
    ) -> tuple[Estimate, WholeRuns]:
        """A component that no reading fixes has no law to draw from. Its draws are infinite, and flagged."""
        first = self._first_pass(system, ys, inputs)
        estimate, paths = self.method.sample_paths(first.system, ys, inputs, key, draws)
        unknown = first.never_fixed(estimate.mean, inputs)
        faults = Faults(not_finite=unknown.any(1))
        if first.widened is not None:  # the paths are rounded as the smoother's means are
            smoothed = self.method.smooth(first.system, ys, inputs, key)
            faults = faults.joined(first.lost_to_rounding(smoothed, inputs))
        estimate = with_faults(first.with_terms(estimate), faults)
        return estimate, jnp.where(unknown[..., None], jnp.inf, paths)

    def readings_ahead(
        self, system: System, carry: Carry, last: Carry, draws: Draws, row: Row, u: Inputs
    ) -> ReadingsAhead:
        assert isinstance(self.method, PredictsReadings)
        tolerance = least_slope() if self._is_exact(system, u) else least_slope_to_widen()
        system, size, solution = _with_unknowns_at_zero(system), system.state_size, carry.evidence.solved(tolerance)
        spread = matmul(carry.slopes, solution.root())
        mean = carry.known.mean + matmul(carry.slopes, solution.mean)
        known = carry.known._replace(mean=mean, root=triangular(joined([carry.known.root, spread], 1)))

        def next_reading(x: StateVector) -> Array:
            moved = system._moved_at_mean(x, system.process_noise.mean(row), row, u)
            return mean_and_std(system, row, u, moved).reshape(-1)

        sensor, slopes = detached((jax.jacfwd(next_reading)(known.mean[:size]), carry.slopes[:size]))
        magnitudes = matmul(jnp.abs(sensor), jnp.abs(slopes) + carry.changes[:size])
        unknown = depends_on_free(matmul(sensor, slopes), magnitudes, solution.free, tolerance).reshape(2, -1).any(0)
        return self.method.readings_ahead(system, known, known, draws, row, u)._replace(unknown=unknown)
