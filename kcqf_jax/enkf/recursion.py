"""Move the members and update them, row by row. To look back, the update also takes their earlier states along."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support.derivatives import detached
from .._support.draws import Draws
from .._support.numerics import joined, largest_value, padded, safe_divide
from .._support.trees import row_numbers, take
from .._support.types import (
    ChannelMask,
    Inputs,
    Memory,
    Predicted,
    ReadingVector,
    Row,
    SampleMask,
    Series,
    States,
    Tree,
    WholeRuns,
)
from ..engine.system import System
from ..estimate import spread_of
from ..method import ReadingsAhead, Split
from ..noise.bundle import leaves_by_channels
from ..observation.description import end_to_end
from ..posterior import Posterior
from ..readings.tracking import Remembered
from ..record import Faults, Innovation, Record
from .analysis import Analysis, Members, Phases, mean_and_deviations, random_phases, rotated
from .errors import Errors, whitened

Earlier = Float[Array, "n lag members"]  # newest first
_ROTATION = 2**20  # the label of its draws, beyond those of the noise's leaves


class Ensemble(NamedTuple):
    """What the filter carries from row to row. The memories are lists, with an entry for each leaf of the noise."""

    draws: Draws
    states: States
    past_noise: list[Memory]
    past_errors: list[Remembered]


def _as_members(memories: list[Memory], sizes: list[int], count: int) -> tuple[Members, Callable[[Members], list]]:
    """Each leaf's arrays of floats, with the leaf's entries first; and the way back.

    An array that has no axis for the entries, at the place that noises usually have it, is spread over them.
    """
    parts = [
        eqx.partition(own, lambda leaf: eqx.is_inexact_array(leaf) and leaf.shape[-1:] == (count,)) for own in memories
    ]

    def by_entries(leaf: Array, size: int) -> Members:
        rows = leaf.reshape(math.prod(leaf.shape[:-1]), count)
        rows = padded(rows, (0, -len(rows) % size), (0, 0))
        return rows.reshape(len(rows) // size, size, count).swapaxes(0, 1)

    blocks = [
        joined([jnp.zeros((size, 0, count)), *(by_entries(leaf, size) for leaf in jax.tree.leaves(floats))], 1)
        for (floats, _), size in zip(parts, sizes, strict=True)
    ]
    most = max(block.shape[1] for block in blocks)

    def back(members: Members) -> list[Memory]:
        found = []
        for (floats, others), size in zip(parts, sizes, strict=True):
            own, members, (leaves, structure) = members[:size].swapaxes(0, 1), members[size:], jax.tree.flatten(floats)
            for i, leaf in enumerate(leaves):
                rows = leaf.size // count
                taken, own = jnp.split(own, [-(-rows // size)])
                leaves[i] = taken.reshape(len(taken) * size, count)[:rows].reshape(leaf.shape)
            found.append(eqx.combine(structure.unflatten(leaves), others))
        return found

    return joined([padded(block, (0, 0), (0, most - block.shape[1]), (0, 0)) for block in blocks]), back


def _turned(own: Array) -> Array:
    """Between a memory with its channels first, and one with its channels next to last."""
    return own.swapaxes(0, 1) if own.ndim == 3 else own


@dataclasses.dataclass(frozen=True)
class EnsembleFilter:
    """The filter for one model."""

    system: System
    analysis: Analysis
    n_keys: int | None
    keep_cov: bool
    keep_samples: bool
    split: Split
    rotate: bool

    @property
    def _errors(self) -> list[Errors]:
        return [Errors(block, self.n_keys) for block in self.system.observation.blocks]

    def start(self, draws: Draws) -> Ensemble:
        first, leaves = draws.part(0), leaves_by_channels(self.system.process_noise)
        past_noise = [leaf.begin(first.part(1 + i)) for i, (_, leaf) in enumerate(leaves)]
        past_errors = [] if self.system.observation.added is None else [e.begin(draws.count) for e in self._errors]
        return Ensemble(draws.part(1), first.part(0).sample(self.system.model.initial), past_noise, past_errors)

    @jax.named_scope("move")
    def _move(self, last: Ensemble, row: Row, u: Inputs) -> tuple[States, Predicted, SampleMask, list[Memory]]:
        """The states and their predictions, which members are alive, and the noise's new memory."""
        system, draws, leaves = self.system, last.draws.at(row), leaves_by_channels(self.system.process_noise)
        drawn = [leaf.advance(last.past_noise[i], draws.part(i), row) for i, (_, leaf) in enumerate(leaves)]

        def moved(members: tuple[Array, Array]) -> tuple[Array, Array, SampleMask]:
            states, alive = system.propagate(members[0].T, members[1].T, row, u)
            return states.T, system.predict(states, row, u).T, alive

        states, predicted, alive = self.split.shared_out(moved, (last.states.T, joined([w for _, w in drawn]).T))
        return system.space_of_states.unrolled(states.T), predicted.T, alive, [memory for memory, _ in drawn]

    def _readings(
        self, past: list[Remembered], predicted: Predicted, y: ReadingVector, row: Row, u: Inputs
    ) -> tuple[Tree, list[Remembered]]:
        """The results of `whitened` for all channels, and the noise's memories after these readings."""
        system, found, later = self.system, [], []
        space = system.space_of_readings(system.reading_law(predicted[:, 0], row, u)[0])
        for errors, own_past in itertools.zip_longest(self._errors, past):
            channels = errors.block.channels
            means, root, remember = errors.expect(own_past, predicted[errors.block.entries], row, u)
            own_space = take(space, channels)
            means = own_space.unrolled(means)
            own = own_space.nearest_to(means.mean(1), y[channels])
            readings, constant, expected = whitened(means, root, own)
            found.append((readings, constant[None], expected.against(own).T))
            later += [] if remember is None else [remember(jnp.nan_to_num(own)[:, None] - means, readings.read)]
        return jax.tree.map(lambda *values: joined(values), *found), later

    @property
    def _rotates(self) -> bool:
        """A rotation mixes the members, which would spoil whole numbers, and a memory that is not Gaussian."""
        leaves = leaves_by_channels(self.system.process_noise)
        is_plain = all(term.white or term.gaussian for _, leaf in leaves for term in leaf.terms)
        return self.rotate and is_plain and not self.system.state_layout.whole.any()

    def _phases(self, last: Ensemble, read: ChannelMask, row: Row) -> Phases | None:
        """Without a rotation, the updates let one member drift far out and the others huddle."""
        if not self._rotates:
            return None
        return jnp.where(read.any(), random_phases(last.draws.at(row).part(_ROTATION).key, last.draws.count), 1)

    def aligned(self, first: Ensemble, members: WholeRuns, ys: Series, lag: int) -> WholeRuns:
        """Smoothed members as paths. Each row gets the rotations that came after it left the smoother."""
        if not self._rotates:
            return members
        rows = row_numbers(len(ys))
        phases = jax.vmap(partial(self._phases, first))(~jnp.isnan(ys), rows)
        assert phases is not None
        missed = jnp.cumprod(phases[::-1], 0)[::-1].at[rows + lag + 1].get(mode="fill", fill_value=1)
        centre = members.mean(-1, keepdims=True)
        return centre + rotated(members - centre, missed[:, None])

    def step(
        self, last: Ensemble, earlier: Earlier, y: ReadingVector, row: Row, u: Inputs
    ) -> tuple[Ensemble, Earlier, Record]:
        system, count, read = self.system, last.draws.count, ~jnp.isnan(y)
        moved, predicted, alive, past_noise = self._move(last, row, u)
        # A prediction that blew up takes the others' mean, so that it says nothing.
        finite = predicted < largest_value()
        sound_mean = safe_divide(jnp.where(finite, predicted, 0).sum(1, keepdims=True), finite.sum(1, keepdims=True))
        y = jnp.where(system.for_channels(finite).any(1), y, jnp.nan)
        (readings, constants, moments), past_errors = self._readings(
            last.past_errors, jnp.where(finite, predicted, sound_mean), y, row, u
        )

        sizes = [leaf.size for _, leaf in leaves_by_channels(system.process_noise)]
        of_noise, noise_back = _as_members(past_noise, sizes, count)
        of_noise, sites_back = _as_members([of_noise.swapaxes(0, 1)], [system.state_size], count)
        sizes, memories = [errors.block.size for errors in self._errors], [_turned(past.own) for past in past_errors]
        of_channels, errors_back = _as_members(memories or [None] * len(sizes), sizes, count)
        with jax.named_scope("update"):
            of_sites = joined([moved[:, None], earlier, of_noise], 1)
            is_past = np.isin(np.arange(of_sites.shape[1]), 1 + np.arange(earlier.shape[1]))
            analysed = self.analysis.update(of_sites, of_channels, readings, is_past, self._phases(last, read, row))
        states, earlier, of_noise = jnp.split(analysed.of_sites, [1, 1 + earlier.shape[1]], 1)
        states, past_noise = system.kept_whole(states[:, 0], moved), noise_back(sites_back(of_noise)[0].swapaxes(0, 1))
        memories = errors_back(analysed.of_channels)
        past_errors = [past._replace(own=_turned(own)) for past, own in zip(past_errors, memories, strict=False)]

        blown_up = ~alive.all() | (read[:, None] & ~system.for_channels(finite)).any()
        faults = Faults(blown_up=blown_up, unused_reading=(read & self.analysis.unreached).any())
        record = self.record(states, faults)._replace(log_likelihood=analysed.log_density + constants.sum())
        if system.wants_status:
            record = record._replace(innovation=self._innovation(moments.T, count))
        return Ensemble(last.draws, states, past_noise, past_errors), earlier, record

    def record(self, states: States, faults: Faults) -> Record:
        (mean, deviations), count = mean_and_deviations(states), states.shape[1]
        posterior = Posterior(states.T, jnp.full(count, -math.log(count), float)) if self.keep_samples else None
        cov = spread_of(deviations, self.keep_cov)
        return Record(mean, cov, faults, posterior=posterior)

    def _innovation(self, moments: Float[Array, "3 channels"], count: int) -> Innovation:
        """Each channel is judged alone, since few members cannot predict many channels together."""
        residual, signal, noise = moments
        signal = signal * detached(self.analysis.inflation) ** 2
        return Innovation(
            jnp.stack([residual, signal, noise]),
            reliable=jnp.asarray(True),
            only_moments=True,
            members=count,
            repeats_rounding=not self._rotates,
        )

    def readings_ahead(self, last: Ensemble, row: Row, u: Inputs) -> ReadingsAhead:
        system, (_, predicted, alive, _) = self.system, self._move(last, row, u)
        log_weights = jnp.where(alive, 0.0, -jnp.inf)
        if system.measurement_noise.white:
            return ReadingsAhead(partial(system.reading_law, row=row, u=u), predicted, log_weights)
        pairs = zip(self._errors, last.past_errors, strict=True)
        each = [errors.ahead(own, predicted[errors.block.entries], row, u) for errors, own in pairs]
        return ReadingsAhead(*end_to_end(each), log_weights)
