"""Keep some parts of the state in a Kalman filter for each particle, and sample only the rest.

This is the marginalised, or Rao-Blackwellised, particle filter. A particle's Gaussian parts, the Gaussian terms of the
process noise and the memories of both noises are all linear in one vector of standard normals. The particle draws those
and takes the transition, which gives its sampled parts their exact law. It then forgets all of the draw that those
parts do not show, and is left with a Gaussian again. That is exact if the Gaussian parts enter linearly once the
others are known. If they do not, each particle holds an extended Kalman filter.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from .._support.derivatives import detached
from .._support.draws import Draws
from .._support.numerics import einsum, joined, largest_value, matmul, padded, small_matmul, spacing
from .._support.roots import Deviations, project_out, stacked, triangular, widened
from .._support.trees import take, updated
from .._support.types import Inputs, Memory, PerSample, ReadingVector, Row, StateVector, Tree, Truth, Vector
from ..distributions.structured import laws_by_channels
from ..kernels.conditioning import Gaussian
from ..kernels.transforms import linearised, points_with_moments_of
from ..method import ReadingsAhead
from ..readings.by_moments import ByMoments
from ..readings.choice import update_at_start, update_for
from ..readings.gaussian import next_noise
from ..readings.moments import predicted_std
from ..readings.tracking import Remembered
from ..record import Faults, Innovation, Tails
from .kalman_parts import KalmanPart
from .partly_drawn import GivenChoices, PartlyDrawn
from .proposal import Advanced, Particles, Proposal, Swarm
from .steps import of_particles_where, over_particles

_POINTS_AHEAD = 8192
_MOST_BEND = 3.0  # standard deviations of a Gaussian part, by which its transition may leave a straight line


class _Filter(NamedTuple):
    """One particle's Kalman filter. The means of the Gaussian parts are in its state."""

    memories: Vector
    root: Float[Array, "kept kept"]  # of the Gaussian parts and the memories
    regimes: Memory  # of the measurement noise


class _Arguments(NamedTuple):
    """What goes into a transition. The first columns of the roots are those of the filter before it."""

    state: Gaussian
    noise: Gaussian
    memories: Gaussian  # after the transition


class _Moved(NamedTuple):
    whole: Gaussian  # the state and the memories. The sampled parts have no spread.
    normals: Gaussian  # the normals that it came from, given the sampled parts
    entangled: Truth  # whether the transition jumps with what is not sampled


class Marginalised(Proposal):
    """`places` are those of the Gaussian parts in the state. A filter that `looks_back` keeps each particle's link."""

    places: tuple[int, ...] = eqx.field(static=True)
    looks_back: bool = eqx.field(static=True)

    @property
    def sampled(self) -> Int[np.ndarray, " some"]:
        return np.setdiff1d(np.arange(self.system.state_size), self.places)

    @property
    def _noise(self) -> PartlyDrawn:
        return PartlyDrawn.of(self.system.process_noise, self.n_keys)

    def _kept(self, whole: int) -> Int[np.ndarray, " kept"]:
        return np.setdiff1d(np.arange(whole), self.sampled)

    def floats_per_particle(self) -> int:
        return super().floats_per_particle() ** 2

    def movable(self, particles: Particles) -> list[Array]:
        return [particles.states, particles.past_errors.memories]

    def _conditioned(
        self, function: Callable[[Vector], StateVector], moves: Array, memories: Gaussian, drawn: Vector
    ) -> _Moved:
        """The state is a function of normals. `moves` tells which of them have any way into that function."""
        sampled, whole, unit = self.sampled, self.system.state_layout.whole, jnp.eye(len(drawn))
        free, guess, first, at_draw = unit, jnp.zeros_like(drawn), None, unit
        if len(sampled):
            first, _, at_draw, _ = linearised(function, Gaussian(drawn, unit))
            # Slopes miss a random number that only picks a regime, since the regime jumps. So a number that moves no
            # Gaussian part is counted as sampled.
            free = jnp.diag((~moves | (at_draw[np.array(self.places)] != 0).any(0)).astype(float))
            if len(continuous := sampled[~whole[sampled]]):
                shown = small_matmul(at_draw[continuous], free)
                free = project_out(stacked(shown, free), len(continuous), magnitudes=jnp.abs(shown))[0]
            guess = drawn - matmul(free, drawn)
        mean, _, slopes, _ = linearised(function, Gaussian(guess, free))
        entangled = jnp.asarray(False)
        if first is not None:
            is_sampled = np.isin(np.arange(len(mean)), sampled)
            # The line through the guess should come near what the draw gave. A regime has no slope, so it must match.
            misses = jnp.abs(first - mean - matmul(slopes, drawn))
            allowed = jnp.linalg.norm(at_draw, axis=1) * np.where(is_sampled, 1, _MOST_BEND)
            entangled = jnp.any(detached(misses) > jnp.where(whole, 0, detached(allowed + 16 * spacing(first))))
            mean, slopes = jnp.where(is_sampled, first, mean), jnp.where(is_sampled[:, None], 0, slopes)
        root = widened(memories.root, len(drawn))
        moved = Gaussian(joined([mean, memories.mean + matmul(root, guess)]), joined([slopes, matmul(root, free)]))
        return _Moved(moved, Gaussian(guess, free), entangled)

    def begin(self, draws: Draws) -> Swarm:
        system, noise, row = self.system, self._noise, jnp.int32(0)
        laws = [law for _, law in laws_by_channels(system.model.initial)]
        is_gaussian = np.concatenate([np.full(law.size, law.gaussian) for law in laws])
        mean, root = system.model.initial.moments()
        centres = jnp.where(is_gaussian[:, None], mean[:, None], draws.part(0).sample(system.model.initial))
        updater, tracked = update_at_start(True, system, linearised, self.n_keys), noise.terms.tracked
        spaces = None if tracked is None else tracked.state_space(row, self.n_keys), updater.memory(row)
        root = block_diag(jnp.where(is_gaussian[:, None], root, 0), *(s.first for s in spaces if s is not None))
        rows, memories = root[: len(mean)], Gaussian(jnp.zeros(len(root) - len(mean)), root[len(mean) :])

        def of_particle(centre: StateVector, drawn: Vector) -> tuple[StateVector, _Filter]:
            whole = self._conditioned(lambda z: centre + matmul(rows, z), (rows != 0).any(0), memories, drawn).whole
            own_root = triangular(whole.root[self._kept(len(root))])
            return whole.mean[: len(mean)], _Filter(whole.mean[len(mean) :], own_root, updater.first_regimes())

        states, filters = jax.vmap(of_particle, -1, -1)(centres, draws.part(3).normal(len(root)))
        return Swarm(states, Remembered(noise.begin(draws.part(1))), Remembered(filters))

    def _arguments(self, state: StateVector, own: _Filter, given: GivenChoices, row: Row) -> _Arguments:
        size, tracked, width = len(state), self._noise.terms.tracked, len(own.root)
        rows = jnp.zeros((size + len(own.memories), width)).at[self._kept(size + len(own.memories))].set(own.root)
        memories, noise = (
            Gaussian(own.memories, rows[size:]),
            Gaussian(0 * given.mean, jnp.zeros((len(given.mean), width))),
        )
        if tracked is not None:
            noise, memories = next_noise(tracked, self.n_keys, memories, row)
            noise = noise._replace(root=padded(noise.root, (0, 0), (width, 0))) if tracked.white else noise
        noise = Gaussian(noise.mean + given.mean, joined([noise.root, given.root], 1))
        return _Arguments(Gaussian(state, widened(rows[:size], noise.root.shape[1])), noise, memories)

    def _moved(
        self, state: StateVector, own: _Filter, given: GivenChoices, drawn: Vector, row: Row, u: Inputs
    ) -> _Moved:
        x, w, memories = self._arguments(state, own, given, row)

        def transition(normals: Vector) -> StateVector:
            return self.system.transition(x.mean + matmul(x.root, normals), w.mean + matmul(w.root, normals), row, u)

        return self._conditioned(transition, (joined([x.root, w.root]) != 0).any(0), memories, drawn)

    def _drawn(self, swarm: Swarm, draws: Draws, row: Row) -> tuple[Remembered, tuple]:
        """The noise's new memory, and the arguments of `_moved` for all particles."""
        memory, given = self._noise.advance(swarm.past_noise.own, draws.part(0), row)
        arguments = swarm.states, swarm.past_errors.own, given
        width = jax.eval_shape(lambda: self._arguments(*take(arguments, np.s_[..., 0]), row)).noise.root.shape[1]
        return Remembered(memory), (*arguments, draws.part(1).normal(width))

    def _updated(self, updater: ByMoments, moved: _Moved, own: _Filter, y: ReadingVector, row: Row, u: Inputs) -> tuple:
        """One particle after the readings. The last row's normals are updated too where it looks back."""
        size, joint, width = self.system.state_size, updater.joint(moved.whole, row, u), len(own.root) * self.looks_back
        whole, kept, earlier = len(joint.mean), self._kept(len(joint.mean)), take(moved.normals, slice(width))
        longer = joint._replace(mean=joined([joint.mean, earlier.mean]), states=stacked(joint.states, earlier.root))
        update = updater.update(longer, own.regimes, y, row, u)
        rows: Deviations = update.root[np.append(kept, whole + np.arange(width))]
        root = triangular(rows, scales=take(longer.scales(size), np.append(kept, whole + np.arange(width))))
        own_root, link = root[: len(kept), : len(kept)], root[len(kept) :]
        of_state = jnp.zeros((size, len(kept))).at[np.array(self.places)].set(own_root[: len(self.places)])
        part = KalmanPart(of_state, update.mean[whole:], link[:, : len(kept)], link[:, len(kept) :])
        faults = Faults(entangled=moved.entangled, unconverged=update.faults.unconverged)
        innovation = None
        if self.system.wants_status:
            innovation = updater.innovation(joint, own.regimes, update, y, row, u)
            innovation = updated(innovation, reliable=None, measured=None)
            innovation = jax.tree.map(
                lambda values: jnp.clip(jnp.nan_to_num(values), -1e14, 1e14), detached(innovation)
            )
        log_density = jnp.maximum(update.log_likelihood, -largest_value() / 10)
        later = _Filter(update.mean[size:whole], own_root, update.regimes)
        return update.mean[:size], later, log_density, part, faults, innovation

    def advance(
        self, swarm: Swarm, log_weights: PerSample, y: ReadingVector, draws: Draws, row: Row, u: Inputs
    ) -> Advanced:
        layout = self.system.state_layout
        if whole := [layout.labels[place] or "the state" for place in self.places if layout.whole[place]]:
            raise ValueError(f"gaussian must name floats, but {', '.join(whole)} is an integer or a bool.")
        past_noise, arguments = self._drawn(swarm, draws.part(0), row)
        updater = update_for(True, self.system, linearised, self.n_keys, u)

        def of_particle(state: StateVector, own: _Filter, given: GivenChoices, drawn: Vector) -> Tree:
            return self._updated(updater, self._moved(state, own, given, drawn, row, u), own, y, row, u)

        (states, filters, log_density, part, faults, innovations), sound = over_particles(of_particle, *arguments)
        states, filters = of_particles_where(sound, (states, filters), arguments[:2])
        return Advanced(
            states,
            sound,
            sound,
            log_weights,
            log_density,
            lambda _: Swarm(states, past_noise, Remembered(filters)),
            lambda: _of_all(innovations, jax.nn.softmax(jnp.where(sound, detached(log_weights), -jnp.inf)), y),
            kalman=part,
            faults=faults,
        )

    def readings_ahead(self, swarm: Swarm, log_weights: PerSample, draws: Draws, row: Row, u: Inputs) -> ReadingsAhead:
        def moved(state: StateVector, own: _Filter, given: GivenChoices, drawn: Vector) -> Gaussian:
            whole = self._moved(state, own, given, drawn, row, u).whole
            return Gaussian(whole.mean, triangular(whole.root))

        (means, roots), sound = over_particles(moved, *self._drawn(swarm, draws.part(0), row)[1])
        # Each particle gets opposite pairs of its own, out of one set of normals whose moments are exact.
        size, pairs = len(means), max(_POINTS_AHEAD // draws.count, 8 * len(means)) // 2
        normals = points_with_moments_of(Gaussian(jnp.zeros(size), jnp.eye(size)), draws.key, 2 * pairs * draws.count)
        found = means[:, None] + einsum("iks,kps->ips", roots, normals.reshape(size, 2 * pairs, draws.count))
        log_weights = jnp.where(sound, log_weights, -jnp.inf)
        regimes = jax.tree.map(lambda own: matmul(own, jax.nn.softmax(log_weights)), swarm.past_errors.own.regimes)
        updater = update_for(True, self.system, linearised, self.n_keys, u)
        law_at, predicted = updater.readings_at(found.reshape(len(found), -1), regimes, row, u)
        return ReadingsAhead(law_at, predicted, jnp.tile(log_weights, found.shape[1]))


def _of_all(each: Innovation, weights: PerSample, y: ReadingVector) -> Innovation:
    """The prediction of the whole cloud, from each particle's own."""
    residual, signal, noise = each.moments
    mean = matmul(residual, weights)
    between = matmul(signal + (residual - mean[:, None]) ** 2, weights)
    moments = jnp.stack([jnp.where(jnp.isnan(y), jnp.nan, mean), between, matmul(noise, weights)])
    z = residual / predicted_std(signal + noise, jnp.broadcast_to(jnp.nan_to_num(y)[:, None], residual.shape))
    tails = jax.tree.map(lambda side: matmul(side, weights), each.tails or Tails(special.ndtr(z), special.ndtr(-z)))
    return updated(each, moments=moments, tails=tails)
