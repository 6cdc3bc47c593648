"""Noise that stays in one regime for a while.

A Markov chain picks the law of each row. Write the regime as a vector with a 1 in its place and 0 elsewhere. Its mean
at the next row is then linear in it, so the noise's mean and covariance are those of a small linear system.
"""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._support.checks import is_traced, optional_count, positive, require
from .._support.choices import note_choices
from .._support.derivatives import detached
from .._support.draws import Draws
from .._support.numerics import einsum, gram, joined, matmul, safe_sqrt
from .._support.roots import triangular
from .._support.trees import updated
from .._support.types import Given, NoiseValues, Row, Square, Vector
from ..distributions import Distribution, Mixture, as_distribution
from ..distributions.independent import with_channels
from ..distributions.simple import normal_from_root
from .base import Noise
from .state_space import StateSpace

# The chance of each regime, for each chain. Where the regime is known, that is 1 or 0.
Regimes = Float[Array, "regimes chains *samples"]
_LAG_BITS = 24  # lags beyond 2^24 count as that lag


def _has_one_stationary_law(transitions: np.ndarray) -> bool:
    """Whether some regime can be reached from every other."""
    reachable = (transitions > 0) | np.eye(len(transitions), dtype=bool)
    for _ in range(len(transitions).bit_length()):
        reachable = reachable @ reachable
    return bool(reachable.all(0).any())


class Switching(Noise):
    """Noise whose law is picked at each row by a Markov chain, which starts in its stationary law.

    Args:
        transitions: of shape (regimes, regimes). Entry [i, j] is the chance that regime j follows regime i.
        components: a distribution for each regime, all of one shape.
        size: give this many channels a chain each. The components are then scalar laws, or have that many
            independent channels. By default one chain picks the law of all channels.

    Example:
        >>> direct, reflected = kx.Normal(std=2.0), kx.Normal(30.0, std=20.0)
        >>> ranges = kx.noise.Switching([[0.98, 0.02], [0.05, 0.95]], [direct, reflected], size=12)
    """

    transitions: Float[Array, "regimes regimes"]
    components: tuple[Distribution, ...]
    chains: int = eqx.field(static=True)
    stationary: Float[Array, " regimes"] | None = eqx.field(default=None, repr=False)  # set by bind

    def __init__(self, transitions: ArrayLike, components: Sequence[Given], *, size: int | None = None) -> None:
        chances, size = positive("transitions", transitions, or_zero=True, max_rank=2), optional_count("size", size)
        laws = [as_distribution("components", law) for law in components]
        self.components = tuple(laws if size is None else (with_channels("components", law, size) for law in laws))
        shapes, self.chains = [law.shape for law in self.components], size or 1
        if chances.shape != (len(shapes),) * 2 or len(set(shapes)) != 1:
            raise ValueError(
                "transitions must have a row and a column for each component, and the components one shape, but "
                f"transitions has shape {chances.shape} and the components have shapes {shapes}."
            )
        if any(law.period is not None for law in laws):
            raise ValueError("components must not be Wrapped. Use Sum(Switching(...), kx.Wrapped(white_noise)).")
        require("transitions", transitions, lambda p: abs(p.sum(1) - 1) < 1e-4, "chances whose rows each sum to 1")
        if not is_traced(transitions) and not _has_one_stationary_law(np.asarray(transitions, float)):
            raise ValueError(
                f"transitions must have one stationary law to start in, but in {np.asarray(transitions).tolist()} "
                "no regime can be reached from all the others. Give each switch a small chance."
            )
        self.transitions = jnp.where(jnp.abs(chances.sum(1, keepdims=True) - 1) < 1e-3, chances, jnp.nan)
        self.stationary = None

    def bind(self, steps: int | None) -> Noise:
        return updated(self, stationary=self._stationary())

    @property
    def shape(self) -> tuple[int, ...]:
        return self.components[0].shape

    @property
    def has_density(self) -> bool:
        return all(law.has_density for law in self.components)

    @property
    def has_variance(self) -> bool:
        return all(law.has_variance for law in self.components)

    @property
    def has_conditional(self) -> bool:
        return True

    @property
    def finite_state(self) -> bool:
        return True

    @property
    def _chances(self) -> Float[Array, "regimes regimes"]:
        return self.transitions / self.transitions.sum(1, keepdims=True)

    def _stationary(self) -> Float[Array, " regimes"]:
        """By squaring, which adds only positive terms, so that a rare switch keeps its digits.

        The chain is made to rest half of the time. That leaves its stationary law as it is, and ends any cycle.
        """
        if self.stationary is not None:
            return self.stationary

        def square(chances: Square, _: None) -> tuple[Square, None]:
            chances = jnp.sum(chances[:, :, None] * chances[None], 1)
            return chances / chances.sum(1, keepdims=True), None

        return lax.scan(square, (self._chances + jnp.eye(len(self.components))) / 2, length=40)[0].mean(0)

    def first_regimes(self) -> Regimes:
        """Before any row, and so also at every row of which nothing is known."""
        return jnp.broadcast_to(self._stationary()[:, None], (len(self.components), self.chains))

    def next_regimes(self, regimes: Regimes) -> Regimes:
        """The chances one row later."""
        return jnp.sum(self._chances.reshape(self._chances.shape + (1,) * (regimes.ndim - 1)) * regimes[:, None], 0)

    def law_given(self, regimes: Regimes) -> Distribution:
        """The law of a row whose regimes have these chances."""
        weights = regimes[:, 0] if self.chains == 1 else regimes
        return updated(object.__new__(Mixture), weights=weights, components=self.components)

    def law(self, row: Row) -> Distribution:
        return self.law_given(self.first_regimes())

    def drawn_regimes(self, chances: Regimes, draws: Draws) -> Regimes:
        """One regime for each chain and sample, given chances that have an axis for the samples."""
        points = draws.in_groups(lambda key, size: jax.random.uniform(key, (size, self.chains)))
        passed = jnp.cumsum(detached(chances), 0)[:-1] <= points[None]
        regimes = jax.nn.one_hot(passed.sum(0), len(self.components), axis=0, dtype=float)
        note_choices(draws.count, lambda: jnp.log(jnp.where((regimes > 0) & (chances > 0), chances, 1)).sum((0, 1)))
        return regimes + 0 * detached(self.transitions).sum()  # NaN if traced chances are invalid

    @property
    def chooses(self) -> bool:
        return True

    def begin(self, draws: Draws) -> Regimes:
        return self.drawn_regimes(self.first_regimes()[..., None], draws)

    def advance(self, memory: Regimes, draws: Draws, row: Row) -> tuple[Regimes, NoiseValues]:
        regimes = self.drawn_regimes(self.next_regimes(memory), draws.part(0))
        values = jnp.stack([draws.part(1 + i).sample(law) for i, law in enumerate(self.components)])
        return regimes, jnp.sum(regimes * jnp.where(regimes > 0, values, 0), 0)

    def _means(self) -> Float[Array, "regimes size"]:
        return jnp.stack([law.channel_means() for law in self.components])

    def mean(self, row: Row) -> Vector:
        return matmul(self._stationary(), self._means())

    @property
    def channelwise(self) -> bool:
        return self.chains == self.size

    def channel_spaces(self, row: Row) -> StateSpace:
        def of_channel(means: Vector, stds: Vector) -> StateSpace:
            laws = tuple(normal_from_root(means[i], stds[i]) for i in range(len(means)))
            return updated(self, components=laws, chains=1).state_space(row, None)

        stds = [law.channel_stds() + jnp.where(law.finite_variance(), 0, jnp.nan) for law in self.components]
        return jax.vmap(of_channel, 1)(self._means(), jnp.stack(stds))

    def channel_stds(self, row: Row) -> Vector:
        return self.law(row).channel_stds()

    def covariance(self, i: Row, j: Row) -> Square:
        stationary, lag = self._stationary(), jnp.minimum(jnp.abs(i - j), 2**_LAG_BITS - 1)
        offsets = self._means() - matmul(stationary, self._means())[None]

        def apply(carry: tuple[Array, Square], bit: Row) -> tuple[tuple[Array, Square], None]:
            later, power = carry
            return (jnp.where((lag >> bit) & 1, matmul(power, later), later), matmul(power, power)), None

        first = offsets, self._chances - stationary[None]
        later = lax.scan(apply, first, jnp.arange(_LAG_BITS, dtype=lag.dtype))[0][0]
        cov = einsum("r,ri,rj->ij", stationary, later, offsets)
        cov = jnp.where(i >= j, cov, cov.T) if self.chains == 1 else jnp.diag(jnp.diag(cov))
        within = einsum("r,rij->ij", stationary, jnp.stack([gram(law.moments()[1]) for law in self.components]))
        return cov + jnp.where(i == j, within, 0)

    def state_space(self, row: Row, n_keys: int | None) -> StateSpace:
        """The memory tells how far each regime but the last is from its stationary chance, at the coming row."""
        stationary, means, chances = self._stationary(), self._means(), self._chances
        unit, each_chain = jnp.eye(len(chances))[:-1], jnp.eye(self.chains)
        first = triangular((unit - stationary[:-1, None]) * safe_sqrt(stationary)[None])
        surprises = (unit[:, None] - chances.T[:-1, :, None]) * safe_sqrt(stationary[:, None] * chances)[None]
        drive = triangular(surprises.reshape(len(unit), chances.size))
        carry = (chances[:-1] - chances[-1:]).T[:-1]
        first, carry, drive = (jnp.kron(matrix, each_chain) for matrix in (first, carry, drive))
        output = (means[:-1] - means[-1:]).T
        if self.chains > 1:
            output = (output[:, :, None] * each_chain[:, None]).reshape(self.chains, len(carry))
        roots = [safe_sqrt(stationary[i]) * law.checked_moments()[1] for i, law in enumerate(self.components)]
        fresh = triangular(joined(roots, 1))
        drive, fresh = jnp.pad(drive, ((0, 0), (self.size, 0))), jnp.pad(fresh, ((0, 0), (0, len(carry))))
        return StateSpace(first, carry, drive, matmul(stationary, means), output, fresh)
