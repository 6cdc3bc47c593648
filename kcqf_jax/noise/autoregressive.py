"""Autoregressive noise, started in its stationary law."""

from collections.abc import Callable
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from .._support.checks import is_traced, parameter
from .._support.choices import note_choices, with_scores
from .._support.draws import Draws
from .._support.numerics import einsum, gram, matmul, push, safe_sqrt
from .._support.roots import Deviations, triangular
from .._support.trees import updated
from .._support.types import Given, NoiseRows, NoiseValues, Parameter, Row, Scalar, Square, Tree, Values, Vector
from ..distributions import Distribution, as_distribution
from ..distributions.simple import normal_from_root
from .base import MANY_ENTRIES, Noise, Places
from .state_space import StateSpace, autoregressive_space

_DOUBLINGS = 24  # lags beyond 2^24 count as that lag
_BURN_IN = 128


def _as_matrices(coefficients: Given, size: int) -> Given:
    if coefficients.ndim == 3:
        return coefficients
    return coefficients.reshape(-1, 1, size if coefficients.ndim == 2 else 1) * jnp.eye(size)[None]


def _companion(matrices: Given, xp: ModuleType = jnp) -> Given:
    order, size, _ = matrices.shape
    return xp.concatenate([matrices.swapaxes(0, 1).reshape(size, -1), xp.eye((order - 1) * size, order * size)])


class AR(Noise):
    """Autoregressive noise, started in its stationary law: w_k = a_1 w_{k-1} + ... + a_p w_{k-p} + e_k.

    Args:
        coefficients: of shape (p,) for all channels alike, (p, size) for each its own, or (p, size, size) for a
            vector autoregression.
        innovation: the law of e_k.

    Example:
        >>> gusts = kx.noise.AR([0.8], kx.Laplace(0.0, 0.3))
    """

    coefficients: Parameter
    innovation: Distribution
    # Set by bind: the companion matrix to the powers 2^b, and the covariance of p consecutive rows, with its root.
    # Many channels that are independent each have their own, along an axis that comes before the last two.
    powers: Float[Array, "doublings *size past past"]
    stationary: Float[Array, "*size past past"]
    stationary_root: Float[Array, "*size past past"]
    lag_bits: int = eqx.field(static=True, default=_DOUBLINGS, repr=False)  # enough for the lags within a run

    def __init__(self, coefficients: ArrayLike, innovation: Given) -> None:
        self.coefficients = jnp.atleast_1d(parameter("coefficients", coefficients, max_rank=3))
        self.innovation = as_distribution("innovation", innovation)
        self.powers = self.stationary = self.stationary_root = None  # pyright: ignore[reportAttributeAccessIssue]
        size = self.innovation.size
        if any(length != size for length in self.coefficients.shape[1:]):
            raise ValueError(
                f"coefficients must have shape (p,), (p, {size}) or (p, {size}, {size}) for an innovation "
                f"of size {size}, but has shape {self.coefficients.shape}."
            )
        if self.innovation.period is not None:
            raise ValueError("innovation must not be Wrapped. Use Sum(AR(...), kx.Wrapped(white_noise)).")
        if not is_traced(coefficients):
            given = np.atleast_1d(np.asarray(coefficients, float))
            each = [given] if given.ndim == 3 else np.unique(given.reshape(len(given), -1).T, axis=0)[..., None, None]
            if (radius := np.abs(np.linalg.eigvals([_companion(own, np) for own in each])).max()) > 1 - 1e-7:
                raise ValueError(
                    f"coefficients must give a stationary AR noise, but {np.asarray(coefficients)} is explosive "
                    f"or a random walk: its largest root has modulus {radius:.4g}, and must be below 1. "
                    "Put a random walk in the state."
                )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.innovation.shape

    @property
    def order(self) -> int:
        return len(self.coefficients)

    @property
    def matrices(self) -> Float[Array, "order size size"]:
        return _as_matrices(self.coefficients, self.size)

    @property
    def gaussian(self) -> bool:
        return self.innovation.gaussian

    @property
    def has_variance(self) -> bool:
        return self.innovation.has_variance

    @property
    def has_conditional(self) -> bool:
        return True

    @property
    def finite_state(self) -> bool:
        return True

    @property
    def channelwise(self) -> bool:
        return self.coefficients.ndim < 3 and self.innovation.independent

    @property
    def _is_kept_by_channel(self) -> bool:
        return self.stationary.ndim == 3

    def _of_each_channel(self, function: Callable[..., Tree], *arguments: Tree) -> Tree:
        """Map over scalar noises with each channel's coefficients, and with the moments of its innovation."""

        def of_channel(coefficients: Vector, mean: Scalar, std: Scalar, *own: Tree) -> Tree:
            return function(updated(self, coefficients=coefficients, innovation=normal_from_root(mean, std)), *own)

        law, coefficients = self.innovation, self.coefficients.reshape(self.order, -1).T
        each = jnp.broadcast_to(coefficients, (self.size, self.order)), law.channel_means(), law.channel_stds()
        return jax.vmap(of_channel)(*each, *arguments)

    def with_tables_by_channel(self) -> "AR":
        """For a bound noise whose channels are independent."""
        if self._is_kept_by_channel:
            return self
        places = np.arange(self.size)[:, None] + self.size * np.arange(self.order)
        return self._with_tables(lambda table: table[..., places[:, :, None], places[:, None]])

    def _with_whole_tables(self) -> "AR":
        def whole(blocks: Array) -> Array:
            spread = einsum("...cij,cd->...icjd", blocks, jnp.eye(self.size))
            return spread.reshape(*blocks.shape[:-3], self.order * self.size, -1)

        return self._with_tables(whole) if self._is_kept_by_channel else self

    def _with_tables(self, change: Callable[[Array], Array]) -> "AR":
        return updated(
            self, **{name: change(getattr(self, name)) for name in ("powers", "stationary", "stationary_root")}
        )

    def bind(self, steps: int | None) -> "AR":
        if self.channelwise and self.size > MANY_ENTRIES:
            each = self._of_each_channel(lambda noise: noise.bind(steps))
            return updated(
                each, coefficients=self.coefficients, innovation=self.innovation, powers=each.powers.swapaxes(0, 1)
            )

        # A root is doubled, because near a unit root the covariance would lose what each row adds to the last.
        def double(carry: tuple[Square, Square], _: None) -> tuple[tuple[Square, Square], Square]:
            power, root = carry
            return (matmul(power, power), triangular(jnp.concatenate([root, matmul(power, root)], 1))), power

        first = jnp.pad(self.innovation.moments()[1], (0, (self.order - 1) * self.size))
        (last, root), powers = lax.scan(double, (_companion(self.matrices), first), length=_DOUBLINGS)
        # Traced coefficients cannot raise. Explosive ones give NaN, which the drivers flag.
        root = jnp.where(jnp.abs(last).max() < 0.5, root, jnp.nan)
        bits = min(steps.bit_length(), _DOUBLINGS) if isinstance(steps, int) else _DOUBLINGS
        return updated(self, powers=powers, stationary=gram(root), stationary_root=root, lag_bits=bits)

    def begin(self, draws: Draws) -> NoiseRows:
        """The last p rows, newest first."""
        normals = draws.part(0).normal(self.order * self.size)
        if self._is_kept_by_channel:
            spread = jnp.sum(self.stationary_root.T[..., None] * normals.reshape(self.order, 1, self.size, -1), 0)
        else:
            spread = matmul(self.stationary_root, normals)
        past = self.mean(jnp.asarray(0))[None, :, None] + spread.reshape(self.order, self.size, -1)
        if self.gaussian:
            return past
        # The Gaussian start has the right moments; the burn-in gives it the right shape.

        def burn(past: NoiseRows, row: Row) -> tuple[NoiseRows, Vector | None]:
            (past, _), scores = with_scores(draws.count, self.advance, past, draws.part(1).at(row), row)
            return past, scores

        past, scores = lax.scan(burn, past, jnp.arange(_BURN_IN))
        note_choices(draws.count, lambda: None if scores is None else scores.sum(0))
        return past

    def carried(self, memory: NoiseRows) -> NoiseValues:
        """What the next row takes over from these, before its innovation."""
        if self._is_kept_by_channel:
            return jnp.sum(self.coefficients.reshape(self.order, -1, 1) * memory, 0)
        return einsum("pij,pjn->in", self.matrices, memory)

    def advance(self, memory: NoiseRows, draws: Draws, row: Row) -> tuple[NoiseRows, NoiseValues]:
        value = self.carried(memory) + draws.sample(self.innovation)
        return push(memory, value), value

    def mean(self, row: Row) -> Vector:
        if self.coefficients.ndim < 3 or self.size == 1:  # each channel on its own, which spares every row a solve
            return self.innovation.channel_means() / (1 - self.coefficients.sum(0).reshape(-1))
        return jnp.linalg.solve(jnp.eye(self.size) - self.matrices.sum(0), self.innovation.channel_means())

    def channel_stds(self, row: Row) -> Vector:
        return safe_sqrt(self.stationary[:, 0, 0]) if self._is_kept_by_channel else super().channel_stds(row)

    def channel_spaces(self, row: Row) -> StateSpace:
        roots = self.with_tables_by_channel().stationary_root + jnp.where(self.innovation.finite_variance(), 0, jnp.nan)
        return self._of_each_channel(
            lambda noise, root: updated(noise, stationary=root, stationary_root=root).state_space(row, None), roots
        )

    def covariance(self, i: Row, j: Row) -> Square:
        if self._is_kept_by_channel:
            return self._with_whole_tables().covariance(i, j)
        lag = jnp.minimum(jnp.abs(i - j), 2**_DOUBLINGS - 1)

        def apply(cov: Values, bit_and_power: tuple[Int[Array, ""], Square]) -> tuple[Values, None]:
            bit, power = bit_and_power
            return jnp.where((lag >> bit) & 1, matmul(power, cov), cov), None

        bits = jnp.arange(len(self.powers), dtype=lag.dtype)
        if len(self.stationary) == 1:  # numbers commute, so they need no loop
            return self.stationary * jnp.prod(jnp.where((lag >> bits) & 1, self.powers[:, 0, 0], 1))
        cov = lax.scan(apply, self.stationary[:, : self.size], (bits, self.powers))[0][: self.size]
        return jnp.where(i >= j, cov, cov.T)

    def root_between(self, rows: Places, channels: Places) -> Deviations:
        """Each value has columns for what the noise gained since the value before it. Later values inherit that."""
        if self._is_kept_by_channel:
            return self._with_whole_tables().root_between(rows, channels)
        place, lags = jnp.arange(len(rows)), rows[:, None] - rows[None]
        is_earlier = (lags > 0) | ((lags == 0) & (place[None] < place[:, None]))
        bits = max(self.lag_bits, len(rows).bit_length())  # the keys of the first rows reach back before the run
        longest = 2**bits - 1
        since_last = jnp.where(is_earlier, lags, longest).min(1, initial=longest)
        inherited, gained = self._over_lags(self.powers[:bits], channels, jnp.clip(lags, 0, longest), since_last)
        gained = jnp.where(is_earlier.any(1)[:, None, None], gained, self.stationary_root[None])
        root = jnp.sum(jnp.where((lags >= 0)[..., None], inherited, 0)[..., None] * gained[None], 2)
        return root.reshape(len(rows), -1)

    def _over_lags(
        self, powers: Float[Array, "bits past past"], channels: Places, lags: Int[Array, "values values"], gaps: Places
    ) -> tuple[Float[Array, "values values past"], Float[Array, "values past past"]]:
        """How each channel follows from the memory `lags` rows before, and roots of what `gaps` rows add to that."""
        bits, past = jnp.arange(len(powers), dtype=lags.dtype), len(self.stationary)
        if past == 1:

            def kept(lags: Int[Array, "..."]) -> Values:
                is_set = (lags.reshape(-1, 1) >> bits[None]) & 1
                return jnp.prod(jnp.where(is_set, powers[None, :, 0, 0], 1), 1).reshape(*lags.shape, 1)

            return kept(lags), self.stationary_root[None] * safe_sqrt(1 - kept(gaps) ** 2)[..., None]

        def apply(carry: tuple[Array, Array], bit_and_power: tuple[Int[Array, ""], Square]) -> tuple[tuple, None]:
            # The last root is that of 2^bit rows. It is doubled along with the others.
            (inherited, roots), (bit, power) = carry, bit_and_power
            longer = jax.vmap(lambda root: triangular(jnp.concatenate([roots[-1], matmul(power, root)], 1)))(roots)
            roots = jnp.where(jnp.append((gaps >> bit) & 1, 1)[:, None, None], longer, roots)
            return (jnp.where((lags[..., None] >> bit) & 1, matmul(inherited, power), inherited), roots), None

        own = jnp.broadcast_to(jnp.eye(past)[channels][:, None], (*lags.shape, past))
        of_one_row = jnp.pad(self.innovation.moments()[1], (0, past - self.size))
        first = jnp.concatenate([jnp.zeros((len(gaps), past, past)), of_one_row[None]])
        inherited, roots = lax.scan(apply, (own, first), (bits, powers))[0]
        return inherited, roots[:-1]

    def state_space(self, row: Row, n_keys: int | None) -> StateSpace:
        gain = _companion(self.matrices)[: self.size]
        first = self._with_whole_tables().stationary_root
        return autoregressive_space(first, self.mean(row), gain, self.innovation.checked_moments()[1])
