"""Other libraries' distributions: anything with `sample(key)`, and `log_prob(value)` for a density.

We rely on little else. Stated moments are used where they are finite, and `families` corrects those that mean
something else. Whatever a law does not state comes from fixed draws, or from quadrature.
"""

import contextlib
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._support.checks import is_traced
from .._support.derivatives import detached
from .._support.layout import Kind, kind_of
from .._support.numerics import gram, matmul, safe_sqrt
from .._support.roots import psd_cholesky, triangular, whitener_of_root
from .._support.types import (
    ChannelMask,
    External,
    Given,
    Parameter,
    RandomKey,
    ReadingVector,
    Scalar,
    Square,
    Tails,
    Truth,
    Vector,
)
from .base import Distribution
from .families import base_of_independent, stand_in, stored_as_our_own
from .special import student_log_density

_MOMENT_DRAWS = 16384
_QUADRATURE_POINTS = 256
_PROPOSAL_DF = 3.0


@jax.tree_util.register_static
class _Opaque:
    """Holds an object that is no pytree, and may not be hashable, as static data."""

    def __init__(self, value: External) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Opaque) and other.value is self.value


def _statistic(law: External, *names: str) -> Parameter | None:
    """The first of these attributes or methods that the law implements."""
    for name in names:
        try:
            value = getattr(law, name)
            return jnp.asarray(value() if callable(value) else value, float)
        except (AttributeError, NotImplementedError):
            continue
    return None


class Foreign(Distribution):
    held: External
    draw_shape: tuple[int, ...] = eqx.field(static=True)
    density_shape: tuple[int, ...] | None = eqx.field(static=True)
    kind: Kind = eqx.field(static=True)

    def __init__(self, law: External) -> None:
        if jax.tree_util.all_leaves([law]):
            self.held = _Opaque(law)
        else:
            self.held = jax.tree.map(lambda p: jnp.asarray(p) if isinstance(p, float) else p, law)
        draw = jax.eval_shape(lambda: jnp.asarray(law.sample(jax.random.key(0))))
        self.draw_shape, self.kind = draw.shape, kind_of(draw.dtype)
        try:
            value = jax.ShapeDtypeStruct(draw.shape, jnp.result_type(int if self.discrete else float))
            self.density_shape = jax.eval_shape(lambda value: law.log_prob(value), value).shape
        except (AttributeError, NotImplementedError):
            self.density_shape = None

    @property
    def law(self) -> External:
        return self.held.value if isinstance(self.held, _Opaque) else self.held

    @property
    def shape(self) -> tuple[int, ...]:
        return self.draw_shape

    @property
    def independent(self) -> bool:
        return self.size == 1 or self.density_shape == self.shape

    @property
    def has_density(self) -> bool:
        return self.density_shape is not None

    @property
    def discrete(self) -> bool:
        return self.kind < Kind.FLOAT

    @property
    def has_variance(self) -> bool:
        finite = self.finite_variance()
        return is_traced(finite) or bool(finite)

    @property
    def period(self) -> Vector | None:
        return None if (ours := stand_in(self.law)) is None else ours.period

    def sample(self, key: RandomKey, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        draws = jax.vmap(lambda k: self.law.sample(k))(jax.random.split(key, math.prod(shape)))
        return jnp.asarray(draws, float).reshape(shape + self.shape)

    def finite_variance(self) -> Truth:
        if (ours := stand_in(self.law)) is not None:
            return ours.finite_variance()
        variance = _statistic(self.law, "variance")
        return jnp.asarray(True) if variance is None else jnp.isfinite(variance).all()

    def moments(self) -> tuple[Vector, Square]:
        if (ours := stand_in(self.law)) is not None:
            return ours.moments()
        mean = _statistic(self.law, "mean")
        spread = _statistic(self.law, *(["variance"] if self.independent else ["covariance_matrix", "covariance"]))
        if mean is None or spread is None or (len(self.shape) > 1 and not self.independent):
            draws = self.sample(jax.random.key(0), (_MOMENT_DRAWS,)).reshape(_MOMENT_DRAWS, -1)
            return draws.mean(0), psd_cholesky(gram((draws - draws.mean(0, keepdims=True)).T) / _MOMENT_DRAWS)
        mean = self._finite_or(mean, "loc", 0.0)
        if not self.independent:
            return mean, psd_cholesky(spread)
        finite = jnp.isfinite(spread)
        return mean, jnp.diag(
            self._finite_or(jnp.where(finite, safe_sqrt(jnp.where(finite, spread, 1)), jnp.nan), "scale", 1.0)
        )

    def _finite_or(self, moment: Parameter, parameter: str, default: float) -> Vector:
        """Where a moment does not exist, the parameter of that name stands in, as it does for our Student's t."""
        stated = _statistic(self.law, parameter)
        moment = jnp.where(
            jnp.isfinite(moment), moment, default if stated is None or stated.size not in (1, self.size) else stated
        )
        return jnp.broadcast_to(moment, self.shape).reshape(-1)

    def _log_prob(self, value: ReadingVector) -> Float[Array, "..."]:
        value, support = value.reshape(self.shape), getattr(self.law, "support", None)
        inside = jnp.asarray(True)
        if self.discrete:
            whole = value == jnp.round(value)
            inside = whole if self.independent else whole.all()
        # Without validation, NumPyro's formulas give finite nonsense outside the support.
        if support is not None and hasattr(support, "feasible_like"):
            inside &= support(value)
            value = jnp.where(inside, value, detached(jnp.asarray(support.feasible_like(value), float)))
        log_prob = self.law.log_prob(value.astype(int) if self.discrete else value)
        if self.discrete and self.independent and (mean := _statistic(self.law, "mean")) is not None:
            # A count of mean 0 is certain, where the libraries' formulas divide by that mean.
            log_prob = jnp.where(jnp.isnan(log_prob) & (mean == 0) & (value == 0), 0, log_prob)
        return jnp.where(inside & ~jnp.isnan(log_prob), log_prob, -jnp.inf)

    def marginal_log_prob(self, value: ReadingVector, read: ChannelMask) -> Scalar:
        if (ours := stand_in(self.law)) is not None:
            return ours.marginal_log_prob(value, read)
        if self.independent:
            return jnp.where(read, self._log_prob(value).reshape(-1), 0).sum()
        return lax.cond(read.all(), lambda: self._log_prob(value), lambda: self._integrate(value, read))

    def wrapped_log_prob(self, value: ReadingVector, read: ChannelMask, period: ReadingVector) -> Scalar:
        if (ours := stand_in(self.law)) is not None:
            return ours.wrapped_log_prob(value, read, period)
        return super().wrapped_log_prob(value, read, period)

    def _integrate(self, value: ReadingVector, read: ChannelMask) -> Scalar:
        """Integrate the joint density over the unread channels, by importance sampling on fixed points.

        The proposal is a Student's t about the Gaussian conditional, so the points go where the mass is in any
        number of dimensions. They all miss a discrete support or a simplex, and the step is flagged as impossible.
        """
        centre, root = detached(self.moments())
        whiten, _ = whitener_of_root(root, read)
        explained = matmul(whiten, root)  # the directions of the standard normal that the readings fix
        whitened = matmul(whiten, value - centre)
        centre = centre + matmul(root, matmul(explained.T, whitened))
        rest = jnp.where(read[:, None], 0, root - matmul(matmul(root, explained.T), explained))
        widening = jnp.sqrt((_PROPOSAL_DF - 1 + jnp.sum(whitened**2)) / (_PROPOSAL_DF + read.sum()))
        rest = triangular(jnp.concatenate([widening * rest, jnp.diag(read * 1.0)], 1))
        centre, rest = detached((centre, rest))
        random = np.random.default_rng(0)
        points = random.normal(size=(_QUADRATURE_POINTS // 2, self.size))
        points /= np.sqrt(random.chisquare(_PROPOSAL_DF, (len(points), 1)) / _PROPOSAL_DF)

        def add(total: Scalar, point: ReadingVector) -> tuple[Scalar, None]:
            point = jnp.where(read, 0, point)
            proposal = student_log_density(jnp.sum(point**2), jnp.asarray(_PROPOSAL_DF), (~read).sum().astype(float))
            return jnp.logaddexp(
                total, self._log_prob(jnp.where(read, value, centre + matmul(rest, point))) - proposal
            ), None

        total = lax.scan(add, jnp.asarray(-1e30), jnp.asarray(np.concatenate([points, -points]), float))[0]
        return jnp.where(read.any(), total + jnp.log(jnp.diag(rest)).sum() - math.log(_QUADRATURE_POINTS), 0)

    def tails(self, value: Vector) -> Tails:
        if (ours := stand_in(self.law)) is not None:
            return ours.tails(value)
        if self.independent and not self.discrete:
            with contextlib.suppress(AttributeError, NotImplementedError):
                below = jnp.clip(jnp.nan_to_num(self.law.cdf(value.reshape(self.shape))), 0, 1).reshape(-1)
                inside = self._log_prob(value).reshape(-1) > -jnp.inf
                below = jnp.where(inside, below, value > self.moments()[0])
                return below, 1 - below
        return super().tails(value)


def is_distribution(law: Given) -> bool:
    return callable(getattr(law, "sample", None)) and not isinstance(law, type)


def as_distribution(name: str, law: Given) -> Distribution:
    if isinstance(law, Distribution):
        return law
    if not is_distribution(law):
        raise TypeError(
            f"{name} must be a distribution, such as kx.Normal(0.0, var=1.0) or any object with "
            f"sample(key) and log_prob(value), but got {law!r}. For no noise at all, use kx.Normal(0.0, var=0.0)."
        )
    if (base := base_of_independent(law)) is not None:
        return as_distribution(name, base)
    return stored_as_our_own(law) or Foreign(law)
