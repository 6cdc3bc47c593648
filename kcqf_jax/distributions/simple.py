"""The standard families. Array parameters give independent channels, but for `Normal(cov=)`."""

import abc
import contextlib
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._support.checks import ANY_RANK, is_traced, parameter, positive, require, require_covariance
from .._support.derivatives import detached
from .._support.normals import standard_normal
from .._support.numerics import gram, matmul, safe_sqrt
from .._support.roots import psd_cholesky, whitener_of_root
from .._support.trees import updated
from .._support.types import (
    Channel,
    ChannelMask,
    Given,
    Parameter,
    RandomKey,
    ReadingVector,
    Scalar,
    Square,
    Tails,
    Truth,
    Values,
    Vector,
)
from .base import Distribution
from .special import poisson_log_mass_or_zero, student_log_density

_LARGE_RATE = 1e5

_finite = partial(parameter, max_rank=ANY_RANK)
_positive = partial(positive, max_rank=ANY_RANK)


def same_shape(**parameters: Parameter) -> list[Parameter]:
    try:
        np.broadcast_shapes(*(p.shape for p in parameters.values()))
    except ValueError:
        shapes = ", ".join(f"{name} has shape {p.shape}" for name, p in parameters.items())
        raise ValueError(f"Parameters must be scalars, or arrays of one length or shape, but {shapes}.") from None
    return list(jnp.broadcast_arrays(*parameters.values()))


def _at(values: Parameter, channel: Channel) -> Scalar:
    return values.reshape(()) if values.size == 1 else values.reshape(-1)[channel]


def _shifted(unit: Values, loc: Parameter, scale: Parameter | float) -> Values:
    """loc + scale * unit, for draws with leading axes."""
    return jnp.broadcast_to(loc, unit.shape) + jnp.broadcast_to(scale, unit.shape) * unit


def _symmetric_tails(z: Vector, outer: Vector) -> Tails:
    return jnp.where(z < 0, outer, 1 - outer), jnp.where(z < 0, 1 - outer, outer)


def _require_proper(name: str, spread: Given) -> None:
    with contextlib.suppress(TypeError):  # what is traced, or no number, has checks of its own
        if np.isposinf(spread).any():
            raise ValueError(
                f"{name} must be finite, but got {spread}. For a start of which nothing is known, use kx.Diffuse() in "
                "its place, or as that leaf of initial."
            )


def _checked_root(cov: ArrayLike) -> Scalar | Square:
    matrix = parameter("cov", cov, max_rank=2)
    if matrix.ndim == 0:
        return safe_sqrt(positive("cov", cov, or_zero=True))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"cov must be a square matrix, but has shape {matrix.shape}. A diagonal is var=.")
    require_covariance("cov", cov)
    root = psd_cholesky(matrix)
    if not is_traced(cov):
        return root
    std = jnp.sqrt(jax.lax.stop_gradient(jnp.diag(matrix)))
    return root + jnp.where(jnp.all(jnp.abs(gram(root) - matrix) <= 1e-2 * jnp.outer(std, std)), 0, jnp.nan)


class _Family(Distribution):
    @property
    def closed_form(self) -> bool:
        return not {_Family, _ByChannel}.isdisjoint(type(self).__bases__)  # a family's subclass may do anything


class Normal(_Family):
    """A Gaussian. Give exactly one of `var`, `std` and `cov`; each may be zero or singular.

    Args:
        mean: a scalar or an array.
        var: the variance. An array gives independent channels.
        std: the standard deviation, likewise.
        cov: the covariance of a vector, of shape (size, size).

    Example:
        >>> kx.Normal(0.0, std=[0.5, 0.3]).shape
        (2,)
    """

    loc: Parameter
    scale: Parameter  # the standard deviations, or the lower Cholesky factor of cov

    def __init__(
        self,
        mean: ArrayLike = 0.0,
        *,
        var: ArrayLike | None = None,
        std: ArrayLike | None = None,
        cov: ArrayLike | None = None,
    ) -> None:
        given = [name for name, value in (("var", var), ("std", std), ("cov", cov)) if value is not None]
        if len(given) != 1:
            raise TypeError(f"Normal takes exactly one of var=, std= and cov=, but got {given or 'none'}.")
        _require_proper(given[0], next(value for value in (var, std, cov) if value is not None))
        if cov is not None:
            loc, root = parameter("mean", mean), _checked_root(cov)
            self.loc, spread = same_shape(mean=loc, cov=root[0] if root.ndim else root)
            self.scale = root if root.ndim else spread
            if root.ndim and len(root) != len(self.loc):
                raise ValueError(
                    f"cov must be {len(self.loc)} x {len(self.loc)} like the mean, but has shape {root.shape}."
                )
            return
        loc, shape = _finite("mean", mean), _finite(given[0], std if var is None else var).shape
        if len(shape) == 2 and shape[0] == shape[1] and loc.ndim < 2:
            raise ValueError(
                f"{given[0]} must be a scalar or a vector, but got a matrix. A matrix is cov=. For a matrix of "
                "independent entries, give the mean that shape too."
            )
        if var is not None:
            scale = safe_sqrt(_positive("var (a variance)", var, or_zero=True))
        else:
            scale = _positive("std", std, or_zero=True)
        self.loc, self.scale = same_shape(mean=loc, **{given[0]: scale})

    @property
    def _has_root(self) -> bool:
        return self.scale.ndim > self.loc.ndim

    @property
    def shape(self) -> tuple[int, ...]:
        return self.loc.shape

    @property
    def independent(self) -> bool:
        return not self._has_root or self.size == 1

    @property
    def gaussian(self) -> bool:
        return True

    @property
    def std(self) -> Parameter:
        return super().std if self._has_root else self.scale

    @property
    def has_density(self) -> bool:
        if is_traced(self.scale):
            return True
        scale = np.asarray(self.scale)
        return bool(np.all(np.diag(scale) if self._has_root else scale))

    def sample(self, key: RandomKey, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        unit = standard_normal(key, shape + self.shape)
        if self._has_root:
            return _shifted(matmul(unit, self.scale.T), self.loc, 1.0)
        return _shifted(unit, self.loc, self.scale)

    def moments(self) -> tuple[Vector, Square]:
        return (self.loc, self.scale) if self._has_root else (self.loc.reshape(-1), jnp.diag(self.channel_stds()))

    def channel_means(self) -> Vector:
        return self.loc.reshape(-1)

    def channel_stds(self) -> Vector:
        return super().channel_stds() if self._has_root else self.scale.reshape(-1)

    def channel_log_prob(self, value: Scalar, channel: Channel) -> Scalar:
        loc, std = _at(self.loc, channel), _at(self.std, channel)
        # Standardising first keeps a tiny or huge std from being squared.
        return stats.norm.logpdf((value - loc) / std) - jnp.log(std)

    def marginal_log_prob(self, value: ReadingVector, read: ChannelMask) -> Scalar:
        if self.independent:
            return super().marginal_log_prob(value, read)
        whiten, constant = whitener_of_root(self.scale, read)
        return constant - jnp.sum(matmul(whiten, value - self.loc) ** 2) / 2

    def tails(self, value: Vector) -> Tails:
        z = (value - self.loc.reshape(-1)) / self.std.reshape(-1)
        return special.ndtr(z), special.ndtr(-z)

    def mass_beyond(self, reach: Vector) -> Vector:
        return 2 * special.ndtr(-reach / self.std.reshape(-1))


def normal_from_root(mean: Vector, root: Square | Vector) -> Normal:
    """From a lower-triangular root of the covariance, or from the standard deviations. Nothing is checked."""
    return updated(object.__new__(Normal), loc=mean, scale=root)


class _ByChannel(_Family):
    """A family whose parameters all have the shape of a draw."""

    @property
    def shape(self) -> tuple[int, ...]:
        return jax.tree.leaves(self)[0].shape

    @property
    def independent(self) -> bool:
        return True

    @abc.abstractmethod
    def _mean_and_std(self) -> tuple[Parameter, Parameter]: ...

    def moments(self) -> tuple[Vector, Square]:
        return self.channel_means(), jnp.diag(self.channel_stds())

    def channel_means(self) -> Vector:
        return self._mean_and_std()[0].reshape(-1)

    def channel_stds(self) -> Vector:
        return self._mean_and_std()[1].reshape(-1)

    def mass_beyond(self, reach: Vector) -> Vector:
        centre = self.channel_means()
        return self.tails(centre - reach)[0] + self.tails(centre + reach)[1]


class Uniform(_ByChannel):
    """Uniform on an interval. Arrays give independent channels.

    Args:
        low: the lower end.
        high: the upper end.

    Example:
        >>> rounding = kx.Uniform(-0.5, 0.5)
    """

    low: Parameter
    high: Parameter

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self.low, top = same_shape(low=_finite("low", low), high=_finite("high", high))
        if not is_traced((low, high)):
            require("high - low", np.subtract(high, low), lambda width: width > 0, "positive")
        self.high = jnp.where(top > self.low, top, jnp.nan)

    @property
    def reach(self) -> float:
        return 3**0.5

    def sample(self, key: RandomKey, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        return _shifted(jax.random.uniform(key, shape + self.shape), self.low, self.high - self.low)

    def _mean_and_std(self) -> tuple[Parameter, Parameter]:
        return (self.low + self.high) / 2, (self.high - self.low) / 12**0.5

    def channel_log_prob(self, value: Scalar, channel: Channel) -> Scalar:
        return stats.uniform.logpdf(value, _at(self.low, channel), _at(self.high - self.low, channel))

    def tails(self, value: Vector) -> Tails:
        low, high = self.low.reshape(-1), self.high.reshape(-1)
        return jnp.clip((value - low) / (high - low), 0, 1), jnp.clip((high - value) / (high - low), 0, 1)


class Laplace(_ByChannel):
    """The double exponential law. Arrays give independent channels.

    Args:
        loc: the mean.
        scale: the variance is 2 scale^2.

    Example:
        >>> float(kx.Laplace(0.0, 0.5).log_prob(1.0))
        -2.0
    """

    loc: Parameter
    scale: Parameter

    def __init__(self, loc: ArrayLike, scale: ArrayLike) -> None:
        self.loc, self.scale = same_shape(loc=_finite("loc", loc), scale=_positive("scale", scale))

    def sample(self, key: RandomKey, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        return _shifted(jax.random.laplace(key, shape + self.shape), self.loc, self.scale)

    def _mean_and_std(self) -> tuple[Parameter, Parameter]:
        return self.loc, 2**0.5 * self.scale

    def channel_log_prob(self, value: Scalar, channel: Channel) -> Scalar:
        return stats.laplace.logpdf(value, _at(self.loc, channel), _at(self.scale, channel))

    def tails(self, value: Vector) -> Tails:
        z = (value - self.loc.reshape(-1)) / self.scale.reshape(-1)
        return _symmetric_tails(z, jnp.exp(-jnp.abs(z)) / 2)


class StudentT(_ByChannel):
    """Student's t, for noise with outliers. Arrays give independent channels.

    Args:
        df: the degrees of freedom. With 2 or fewer there is no variance, so a Kalman filter takes it only as
            measurement noise, and with `update="density"`.
        loc: the centre.
        scale: the variance is scale^2 df / (df - 2).

    Example:
        >>> outliers = kx.StudentT(4.0, 0.0, 0.1)
    """

    df: Parameter
    loc: Parameter
    scale: Parameter

    def __init__(self, df: ArrayLike, loc: ArrayLike, scale: ArrayLike) -> None:
        self.df, self.loc, self.scale = same_shape(
            df=_positive("df", df), loc=_finite("loc", loc), scale=_positive("scale", scale)
        )

    @property
    def has_variance(self) -> bool:
        return is_traced(self.df) or bool(np.all(np.asarray(self.df) > 2))

    def finite_variance(self) -> Truth:
        return jnp.all(self.df > 2)

    @property
    def var(self) -> Parameter:
        return jnp.where(self.df > 2, super().var, jnp.inf)

    def sample(self, key: RandomKey, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        df = jnp.broadcast_to(self.df, shape + self.shape)
        return _shifted(jax.random.t(key, df, df.shape), self.loc, self.scale)

    def _mean_and_std(self) -> tuple[Parameter, Parameter]:
        excess = jnp.where(self.df > 2, self.df - 2, self.df)
        return self.loc, self.scale * jnp.sqrt(self.df / excess)

    def channel_log_prob(self, value: Scalar, channel: Channel) -> Scalar:
        df, loc, scale = (_at(p, channel) for p in (self.df, self.loc, self.scale))
        return student_log_density(((value - loc) * (1 / scale)) ** 2, df, 1) - jnp.log(scale)

    def tails(self, value: Vector) -> Tails:
        # The incomplete beta function has no derivative in df, and loses its digits where df is large.
        df, z = jnp.minimum(detached(self.df).reshape(-1), 1e4), (value - self.loc.reshape(-1)) / self.scale.reshape(-1)
        return _symmetric_tails(z, special.betainc(df / 2, 0.5, df / (df + jnp.maximum(z**2, 1e-6))) / 2)


class Poisson(_ByChannel):
    """Counts, for `kx.noise.Reading` or an initial state.

    Args:
        rate: the mean. An array gives independent channels.

    Example:
        >>> counts = kx.noise.Reading(lambda predicted, k, u: kx.Poisson(predicted))
    """

    rate: Parameter

    def __init__(self, rate: ArrayLike) -> None:
        self.rate = _positive("rate", rate, or_zero=True)

    def sample(self, key: RandomKey, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        rate = jnp.broadcast_to(jax.lax.stop_gradient(self.rate), shape + self.shape)
        # JAX's rejection test cancels at large rates, where a Gaussian with the right skew is exact to rounding.
        unit = jax.random.normal(key, rate.shape)
        large = jnp.round(rate + jnp.sqrt(rate) * unit + (unit**2 - 1) / 6)
        small = jax.random.poisson(key, jnp.minimum(rate, _LARGE_RATE)).astype(rate.dtype)
        counts = jnp.where(rate > _LARGE_RATE, large, small)
        return jnp.where(rate >= 0, counts, jnp.nan)

    @property
    def discrete(self) -> bool:
        return True

    @property
    def chooses(self) -> bool:
        return True

    def log_chance_of_choices(self, key: RandomKey, shape: tuple[int, ...]) -> Float[Array, "..."]:
        counts = detached(self.sample(key, shape))
        rate = jnp.broadcast_to(self.rate, counts.shape)
        return (counts * jnp.log(jnp.where(counts > 0, rate, 1)) - rate).reshape(*shape, -1).sum(-1)

    def _mean_and_std(self) -> tuple[Parameter, Parameter]:
        return self.rate, safe_sqrt(self.rate)

    def channel_log_prob(self, value: Scalar, channel: Channel) -> Scalar:
        return jnp.where(value == jnp.round(value), poisson_log_mass_or_zero(value, _at(self.rate, channel)), -jnp.inf)

    def tails(self, value: Vector) -> Tails:
        rate, count = self.rate.reshape(-1), jnp.maximum(value, 0)
        small = jnp.minimum(rate, _LARGE_RATE)
        below, above = jnp.where(count > 0, special.gammaincc(count, small), 0), special.gammainc(count + 1, small)
        lower, upper = (2 * (jnp.sqrt(jnp.maximum(count + side, 0)) - jnp.sqrt(rate)) for side in (-0.25, 0.75))
        large = rate > _LARGE_RATE
        return jnp.where(large, special.ndtr(lower), below), jnp.where(large, special.ndtr(-upper), above)
