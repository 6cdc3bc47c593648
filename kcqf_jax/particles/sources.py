"""Write all that is random in a particle's move as a function of some standard normals, so that it can be steered.

The draws are made in the space of the noise, so the transition needs no density. At the first row the initial state is
among them, since a prior is often far wider than the sensors.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.draws import Draws
from .._support.numerics import LOG_2PI, diagonal, joined, matmul, padded
from .._support.spaces import Space
from .._support.types import (
    Inputs,
    PerSample,
    Row,
    SampleMask,
    States,
    Truth,
)
from ..distributions import Distribution
from ..distributions.structured import Known, laws_by_channels
from ..noise.bundle import leaves_by_channels
from ..noise.white import White
from ..readings.tracking import Remembered, first_tracked, having_seen, next_value
from .least_squares import squared_lengths, times
from .partly_drawn import PartlyDrawn
from .proposal import Proposal, Swarm

Normals = Float[Array, "columns samples"]


class _Source(NamedTuple):
    """One cause of randomness. It adds `root` times its normals to the state and the noise, laid end to end."""

    root: Float[Array, "both columns #samples"]
    drawn: Normals  # by the model
    log_excess: Callable[[Normals], PerSample] | None = None  # its log density less that of standard normals


class Sources(NamedTuple):
    centre: Float[Array, "both samples"]  # the state and the noise where all normals are 0
    each: list[_Source]
    remember: Callable[[Normals], Remembered]

    def values(self, normals: Normals) -> Float[Array, "both samples"]:
        return self.centre + times(self.root, normals)

    @property
    def root(self) -> Float[Array, "both columns #samples"]:
        """Where all particles have the same, there is only one."""
        roots = [source.root for source in self.each if source.root.shape[1]] or [self.each[0].root]
        samples = max(root.shape[-1] for root in roots)
        return joined([jnp.broadcast_to(root, (*root.shape[:2], samples)) for root in roots], 1)

    @property
    def drawn(self) -> Normals:
        return joined([source.drawn for source in self.each])

    def log_density(self, normals: Normals) -> PerSample:
        total, first = -(squared_lengths(normals) + len(normals) * LOG_2PI) / 2, 0
        for source in self.each:
            own, first = normals[first : first + len(source.drawn)], first + len(source.drawn)
            total = total if source.log_excess is None else total + source.log_excess(own)
        return total


def _has_plain_density(law: Distribution) -> bool:
    """A mixture may have a component with no spread, and then has no density."""
    is_continuous = law.has_density and not law.discrete and law.period is None
    return is_continuous and law.independent and not law.gaussian and len(law.mixed_from()) == 1


def _source_for(law: Distribution, first: int, centre: Array, draws: Draws, active: Truth) -> tuple[Array, _Source]:
    """For the entries of `centre` that start at `first`, and hold draws from this law. They are set to its mean."""
    (mean, root), own, normals = law.moments(), slice(first, first + law.size), draws.normal(law.size)
    placed = padded(jnp.where(active, root, 0), (first, len(centre) - own.stop), (0, 0))[..., None]
    drawn, centre = centre[own], centre.at[own].set(jnp.where(active, mean[:, None], centre[own]))
    if law.gaussian:
        return centre, _Source(placed, normals)
    stds = diagonal(root)[:, None]

    def log_excess(normals: Normals) -> PerSample:
        densities = jax.vmap(law.channel_log_probs, 1, 1)(mean[:, None] + stds * normals)
        return jnp.where(active, jnp.sum(densities + jnp.log(stds) + (normals**2 + LOG_2PI) / 2, 0), 0)

    return centre, _Source(placed, jnp.where(active, (drawn - mean[:, None]) / stds, normals), log_excess)


class BySources(Proposal):
    """A subclass chooses the normals."""

    @property
    def _noise(self) -> PartlyDrawn:
        return PartlyDrawn.of(self.system.process_noise, self.n_keys)

    @property
    def _space_of_moves(self) -> Space:
        return self.system.space_of_states.padded(0, self.system.process_noise.size)

    def floats_per_particle(self) -> int:
        both = self.system.state_size + self.system.process_noise.size
        return super().floats_per_particle() + 4 * both * (both + self.system.channels)

    def _first_noise(self, draws: Draws) -> Remembered:
        noise, tracked = self._noise, Remembered(None)
        if noise.terms.tracked is not None:
            tracked = first_tracked(noise.terms.tracked.state_space(jnp.int32(0), self.n_keys), draws.count)
        return Remembered((noise.begin(draws), tracked.own), tracked.shared)

    def _sources(self, swarm: Swarm, draws: Draws, row: Row) -> Sources:
        system, noise, size = self.system, self._noise, self.system.state_size
        (memory, own), shared = swarm.past_noise
        memory, given = noise.advance(memory, draws.part(0), row)
        centre, above = joined([swarm.states, given.mean]), ((size, 0), (0, 0), (0, 0))
        each = [_Source(padded(given.root, *above), draws.part(1).normal(given.root.shape[1]))]
        laws = [(own.start, law, row == 0) for own, law in laws_by_channels(system.model.initial)]
        laws = [entry for entry in laws if not isinstance(entry[1], Known)]
        for channels, leaf in leaves_by_channels(system.process_noise):
            if isinstance(leaf, White) and not leaf.gaussian:
                laws.append((size + channels.start, leaf.distribution, jnp.asarray(True)))
        for i, (first, law, active) in enumerate(laws):
            if law.gaussian or _has_plain_density(law):
                centre, source = _source_for(law, first, centre, draws.part(3 + i), active)
                each.append(source)
        if noise.terms.tracked is None:
            return Sources(centre, each, lambda _: Remembered((memory, own), shared))

        space, tracked = noise.terms.tracked.state_space(row, self.n_keys), Remembered(own, shared)
        shift, law = next_value(space, tracked)
        mean, root = law.moments()
        each.append(_Source(padded(root[..., None], *above), draws.part(2).normal(len(root))))

        def remember(normals: Normals) -> Remembered:
            later = having_seen(space, tracked, matmul(root, normals[-len(root) :]), jnp.ones(len(root), bool))
            return Remembered((memory, later.own), later.shared)

        return Sources(centre + padded(shift + mean[:, None], *above[:2]), each, remember)

    def _propagate(self, sources: Sources, normals: Normals, row: Row, u: Inputs) -> tuple[States, SampleMask]:
        states, noise = jnp.split(sources.values(normals), [self.system.state_size])
        return self.system.propagate(states, noise, row, u)

    def _move(self, swarm: Swarm, draws: Draws, row: Row, u: Inputs) -> tuple[States, SampleMask, Remembered]:
        sources = self._sources(swarm, draws.part(0), row)
        return *self._propagate(sources, sources.drawn, row, u), sources.remember(sources.drawn)
