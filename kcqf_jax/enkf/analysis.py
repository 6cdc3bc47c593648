"""The update of the members by a row's readings: of the whole state at once, or of each site by what is near it."""

import abc
import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from .._support.derivatives import reciprocal
from .._support.forms import Form
from .._support.loops import map_in_blocks
from .._support.numerics import joined, padded, safe_sqrt
from .._support.roots import triangular
from .._support.types import ChannelMask, RandomKey, ReadingVector, Scalar
from ..kernels.serial import Swept, sweep
from ..method import Split
from .localisation import Neighbours

Members = Float[Array, "_ _ members"]  # some values for each site, or for each channel
Phases = Complex[Array, " terms"]
IsPast = Bool[np.ndarray, " _"]  # which of a site's values are its earlier states, which were inflated in their time
_SHARE_OF_A_BLOCK = 24  # a sweep reads its block once for each reading, so it must stay in a nearer cache


class Whitened(NamedTuple):
    """The readings, in units in which their noises are independent and have a variance of 1."""

    deviations: Float[Array, "channels members"]  # of the predictions. Their Gram matrix is the covariance.
    residuals: ReadingVector
    read: ChannelMask


class Analysed(NamedTuple):
    of_sites: Members
    of_channels: Members
    log_density: Scalar  # of the whitened readings, but for its constant


def mean_and_deviations(members: Float[Array, "*shape members"]) -> tuple[Array, Array]:
    """The deviations are scaled so that their Gram matrix is the covariance. A large mean costs them no digits."""
    offsets = members - members[..., :1]
    shift = offsets.mean(-1, keepdims=True)
    return (members[..., :1] + shift)[..., 0], (offsets - shift) / (members.shape[-1] - 1) ** 0.5


def random_phases(key: RandomKey, count: int) -> Phases:
    """Turning each term of the members' Fourier series by these is a rotation. It keeps the first, their mean."""
    angles = jax.random.uniform(key, (count // 2,), maxval=2 * np.pi)
    if count % 2 == 0:  # the last term is real, and can only change its sign
        angles = angles.at[-1].set(np.pi * (angles[-1] > np.pi))
    return jnp.exp(1j * padded(angles, (1, 0)))


def rotated(deviations: Array, phases: Array) -> Array:
    """The deviations from the mean, mixed along the members' axis by the rotation that `phases` stands for."""
    spectrum = jnp.fft.rfft(deviations)
    return jnp.fft.irfft(spectrum * jnp.broadcast_to(phases, spectrum.shape), deviations.shape[-1])


def _members(mean: Array, before: Array, swept: Swept, phases: Phases | None) -> Array:
    """From the deviations `before` inflation, and what the readings made of them.

    Inflation is there to undo too much narrowing. So it never leaves a component wider than it was, or one that no
    reading narrows would grow without end.
    """
    count, deviations = before.shape[-1], swept.deviations
    most, now = (jnp.sum(values**2, -1, keepdims=True) for values in (before, deviations))
    wider = now > most
    deviations *= safe_sqrt(jnp.where(wider, most * reciprocal(jnp.where(wider, now, 1)), 1))
    if phases is not None:
        deviations = rotated(deviations, phases)
    return mean[..., None] + (swept.shifts[..., None] + deviations * (count - 1) ** 0.5)


def _log_terms(residuals: Array, variances: Array) -> Array:
    return -(residuals**2 / (1 + variances) + jnp.log1p(variances)) / 2


@dataclasses.dataclass(frozen=True)
class Analysis(abc.ABC):
    """What is updated is first inflated. What no reading reaches is left alone, so a gap does not blow it up."""

    inflation: Scalar

    @abc.abstractmethod
    def update(
        self, of_sites: Members, of_channels: Members, readings: Whitened, is_past: IsPast, phases: Phases | None
    ) -> Analysed: ...

    @property
    def unreached(self) -> np.ndarray | Array | bool:
        """The channels that no site sees."""
        return False


@dataclasses.dataclass(frozen=True)
class Global(Analysis):
    def update(
        self, of_sites: Members, of_channels: Members, readings: Whitened, is_past: IsPast, phases: Phases | None
    ) -> Analysed:
        (predicted, residuals, read), count = readings, of_sites.shape[-1]
        factor, weights = jnp.where(read.any(), self.inflation, 1), read.astype(float)
        if len(read) > 2 * count:  # rotated, a reading for each member and one more say all that they all do
            columns = (weights[:, None] * joined([predicted, residuals[:, None]], 1)).T
            few = triangular(columns, jnp.abs(columns)).T
            predicted, residuals, weights = few[:, :-1], few[:, -1], jnp.ones(len(few))
        parts = [members.reshape(members.shape[0] * members.shape[1], count) for members in (of_sites, of_channels)]
        mean, deviations = mean_and_deviations(joined(parts))
        is_past = np.append(np.tile(is_past, len(of_sites)), np.zeros(len(parts[1]), bool))
        arguments = jnp.where(is_past[:, None], 1, factor) * deviations, factor * predicted, residuals, weights
        swept = jax.tree.map(lambda values: values[..., 0], sweep(*(values[..., None] for values in arguments)))
        sites, channels = jnp.split(_members(mean, deviations, swept, phases), [len(parts[0])])
        log_density = jnp.sum(weights * _log_terms(swept.residuals, swept.variances))
        return Analysed(sites.reshape(of_sites.shape), channels.reshape(of_channels.shape), log_density)


@dataclasses.dataclass(frozen=True)
class Local(Analysis):
    """What belongs to a channel is updated at its home. That site also gives the density of its reading, given the
    channels before it that are near (Vecchia, 1988)."""

    neighbours: Neighbours
    form: Form
    split: Split

    @property
    def unreached(self) -> np.ndarray | Array:
        return self.neighbours.home < 0

    def update(
        self, of_sites: Members, of_channels: Members, readings: Whitened, is_past: IsPast, phases: Phases | None
    ) -> Analysed:
        near, (sites, own, count) = self.neighbours, of_sites.shape
        # Without the barrier the compiler would spend minutes on computing with these tables.
        near = Neighbours(*lax.optimization_barrier([jnp.asarray(table) for table in near]))
        guests, unreached = of_channels[jnp.maximum(near.residents, 0)], near.home < 0
        mean, deviations = mean_and_deviations(
            joined([of_sites, guests.reshape(sites, guests[0, ..., 0].size, count)], 1)
        )

        is_past = np.append(is_past, np.zeros(deviations.shape[1] - own, bool))

        def of_block(block: tuple[Array, Array, Array]) -> Swept:
            deviations, channels, taper = block
            weights = taper * readings.read[channels]
            factor = jnp.where((weights > 0).any(1), self.inflation, 1)[:, None, None]
            arguments = (
                jnp.where(is_past[None, :, None], 1, factor) * deviations,
                factor * readings.deviations[channels],
                readings.residuals[channels],
                weights,
            )
            swept = sweep(*(jnp.moveaxis(values, 0, -1) for values in arguments))
            return jax.tree.map(lambda values: jnp.moveaxis(values, -1, 0), swept)

        at_once = self.form.block_size // (count * (deviations.shape[1] + near.channels.shape[1]))
        at_once = at_once if self.form.accelerator else at_once // _SHARE_OF_A_BLOCK
        tables = deviations, near.channels, near.taper
        swept = self.split.shared_out(lambda part: map_in_blocks(of_block, part, at_once), tables)
        members, home = _members(mean, deviations, swept, phases), jnp.maximum(near.home, 0)
        guests = members[:, own:].reshape(guests.shape)[home, near.rank]

        alone = readings.residuals, jnp.sum(readings.deviations**2, 1)
        at_home = swept.residuals[home, near.place], swept.variances[home, near.place]
        terms = _log_terms(*(jnp.where(unreached, *pair) for pair in zip(alone, at_home, strict=True)))
        of_channels = jnp.where(unreached[:, None, None], of_channels, guests)
        return Analysed(members[:, :own], of_channels, jnp.sum(jnp.where(readings.read, terms, 0)))
