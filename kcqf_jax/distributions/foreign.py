"""Other libraries' distributions: anything with `sample(key)`, and `log_prob(value)` for a density."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jaxtyping import Array, Float

from .._support.numerics import gram, psd_cholesky, safe_sqrt
from .._support.types import ChannelMask, External, Given, Parameter, RandomKey, ReadingVector, Scalar, Square, Vector
from .base import Distribution
from .simple import Laplace, Normal, StudentT, Uniform

_MOMENT_DRAWS = 16384
_QUADRATURE_POINTS = 128


@jax.tree_util.register_static
class _Opaque:
    """Holds an object that is no pytree, and may not be hashable, as static data."""

    def __init__(self, value: Given) -> None:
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
    held: Given
    draw_shape: tuple[int, ...] = eqx.field(static=True)
    density_shape: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(self, name: str, law: Given) -> None:
        if jax.tree_util.all_leaves([law]):
            self.held = _Opaque(law)
        else:
            self.held = jax.tree.map(lambda p: jnp.asarray(p) if isinstance(p, float) else p, law)
        draw = jax.eval_shape(lambda: jnp.asarray(law.sample(jax.random.key(0)), float))
        if draw.ndim > 1:
            raise ValueError(f"{name} must draw a scalar or a vector, but draws shape {draw.shape}.")
        self.draw_shape = draw.shape
        try:
            self.density_shape = jax.eval_shape(lambda value: law.log_prob(value), draw).shape
        except (AttributeError, NotImplementedError):
            self.density_shape = None

    @property
    def law(self) -> Given:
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

    def sample(self, key: RandomKey, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        draws = jax.vmap(lambda k: self.law.sample(k))(jax.random.split(key, math.prod(shape)))
        return jnp.asarray(draws, float).reshape(shape + self.shape)

    def moments(self) -> tuple[Vector, Square]:
        mean = _statistic(self.law, "mean")
        spread = _statistic(self.law, *(["variance"] if self.independent else ["covariance_matrix", "covariance"]))
        if mean is None or spread is None:
            draws = self.sample(jax.random.key(0), (_MOMENT_DRAWS,)).reshape(_MOMENT_DRAWS, -1)
            return draws.mean(0), psd_cholesky(gram((draws - draws.mean(0, keepdims=True)).T) / _MOMENT_DRAWS)
        root = jnp.diag(safe_sqrt(spread.reshape(-1))) if self.independent else psd_cholesky(spread)
        return mean.reshape(-1), root

    def _log_prob(self, value: ReadingVector) -> Float[Array, "..."]:
        value = value.reshape(self.shape)
        support: Given = getattr(self.law, "support", None)
        if not hasattr(support, "feasible_like"):
            return self.law.log_prob(value)
        # Without validation, NumPyro's formulas give finite nonsense outside the support.
        inside = support(value)
        feasible = jax.lax.stop_gradient(jnp.asarray(support.feasible_like(value), float))
        return jnp.where(inside, self.law.log_prob(jnp.where(inside, value, feasible)), -jnp.inf)

    def marginal_log_prob(self, value: ReadingVector, read: ChannelMask) -> Scalar:
        if self.independent:
            return jnp.where(read, self._log_prob(value).reshape(-1), 0).sum()
        return jax.lax.cond(read.all(), lambda: self._log_prob(value), lambda: self._integrate(value, read))

    def _integrate(self, value: ReadingVector, read: ChannelMask) -> Scalar:
        """Integrate the joint density over the unread channels, on a Latin hypercube of Cauchy quantiles."""
        cells = np.tile(np.arange(_QUADRATURE_POINTS) + 0.5, (self.size, 1))
        points = np.tan(np.pi * (np.random.default_rng(0).permuted(cells, axis=1).T / cells.shape[1] - 0.5))
        centre, root = jax.lax.stop_gradient(self.moments())
        centre = jnp.nan_to_num(centre)
        scale = jnp.nan_to_num(jnp.linalg.norm(root, axis=1), nan=1.0, posinf=1.0)

        def add(total: Scalar, point: ReadingVector) -> tuple[Scalar, None]:
            proposal = jnp.where(read, 0, stats.cauchy.logpdf(point) - jnp.log(scale)).sum()
            term = self._log_prob(jnp.where(read, value, centre + scale * point)) - proposal
            return jnp.logaddexp(total, term), None

        total = jax.lax.scan(add, jnp.asarray(-1e30), jnp.asarray(points, float))[0]
        return jnp.where(read.any(), total - math.log(_QUADRATURE_POINTS), 0)


def _native(law: Given) -> Distribution | None:
    """Our own form of a NumPyro or distreqx family that we have, for its exact marginals."""
    if type(law).__module__.split(".")[0] not in ("numpyro", "distreqx"):
        return None
    match type(law).__name__:
        case "Normal":
            return Normal(law.loc, std=law.scale)
        case "MultivariateNormal":
            return Normal(law.loc, cov=law.covariance_matrix)
        case "MultivariateNormalDiag":
            return Normal(law.mean(), std=law.stddev())
        case "MultivariateNormalTri" | "MultivariateNormalFullCovariance":
            return Normal(law.mean(), cov=law.covariance())
        case "Uniform":
            return Uniform(law.low, law.high)
        case "Laplace":
            return Laplace(law.loc, law.scale)
        case "StudentT":
            return StudentT(law.df, law.loc, law.scale)
        case "Independent":
            return as_distribution("law", law.base_dist if hasattr(law, "base_dist") else law.distribution)
    return None


def is_distribution(law: Given) -> bool:
    return callable(getattr(law, "sample", None)) and not isinstance(law, type)


def as_distribution(name: str, law: Given) -> Distribution:
    if isinstance(law, Distribution):
        return law
    if not is_distribution(law):
        raise TypeError(
            f"{name} must be a distribution, such as kx.Normal(0.0, var=1.0) or any object with "
            f"sample(key) and log_prob(value), but got {law!r}. A known value x is kx.Normal(x, var=0.0)."
        )
    return _native(law) or Foreign(name, law)
