"""What we know of NumPyro's and distreqx's families, where their own methods do not say what a filter needs."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy import special
from jaxtyping import Array, Float

from .._support.derivatives import detached
from .._support.numerics import LOG_2PI, matmul, safe_sqrt, wrap
from .._support.roots import whitener_of_root
from .._support.types import (
    Channel,
    ChannelMask,
    External,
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
from .libraries import family_of
from .simple import Laplace, Normal, Poisson, StudentT, Uniform
from .special import student_log_density


def base_of_independent(law: External) -> External:
    if family_of(law) != "Independent":
        return None
    return law.base_dist if hasattr(law, "base_dist") else law.distribution


def stored_as_our_own(law: External) -> Distribution | None:
    """Our form of a family that we have, for its exact marginals. Saved models fix this list."""
    if len(getattr(law, "batch_shape", ())) and getattr(law, "event_shape", ()):  # several joint laws side by side
        return None
    match family_of(law):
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
    return None


def stand_in(law: External) -> Distribution | None:
    """A law of ours that gives the density and the moments of one that is stored and drawn as it came."""
    if len(getattr(law, "batch_shape", ())) and getattr(law, "event_shape", ()):
        return None
    match family_of(law):
        case "Poisson":
            return Poisson(law.rate)
        case "LowRankMultivariateNormal":
            return Normal(law.loc, cov=law.covariance_matrix)
        case "MultivariateStudentT":
            loc = jnp.broadcast_to(law.loc, law.event_shape)
            return _JointStudentT(*(jnp.asarray(p, float) for p in (jnp.reshape(law.df, ()), loc, law.scale_tril)))
        case "VonMises":
            shape = law.batch_shape
            return _VonMises(*(jnp.broadcast_to(jnp.asarray(p, float), shape) for p in (law.loc, law.concentration)))
        case "Categorical" | "CategoricalLogits" | "CategoricalProbs" | "OrderedLogistic" if law.probs.ndim <= 2:
            return _Categories(jax.nn.log_softmax(law.logits))
        case "Bernoulli" if hasattr(law, "logits"):
            return _Categories(jax.nn.log_sigmoid(jnp.stack([-law.logits, law.logits], -1)))
    return None


def _covariances(law: External) -> Float[Array, "... size size"] | None:
    if family_of(law) in ("MultivariateNormal", "LowRankMultivariateNormal"):
        return jnp.broadcast_to(law.covariance_matrix, law.batch_shape + law.event_shape * 2)
    if family_of(law) == "Independent" and hasattr(law, "base_dist") and family_of(law.base_dist) == "Normal":
        return law.variance[..., None] * jnp.eye(law.event_shape[0])
    return None


def covariance_of_mixture(law: External) -> Square | None:
    """Of NumPyro's mixtures of Gaussian vectors, which state only their variances."""
    if family_of(law) not in ("MixtureSameFamily", "MixtureGeneral") or not hasattr(law, "component_mean"):
        return None
    if law.batch_shape or len(law.event_shape) != 1:
        return None
    parts = law.component_distributions if family_of(law) == "MixtureGeneral" else [law.component_distribution]
    with jax.numpy_rank_promotion("allow"):
        within = [own for own in map(_covariances, parts) if own is not None]
        if len(within) < len(parts):
            return None
        offsets = law.component_mean - law.mean
        each = jnp.stack(within).reshape(-1, *law.event_shape * 2) + offsets[:, :, None] * offsets[:, None]
        return jnp.sum(law.mixing_distribution.probs[:, None, None] * each, 0)


class _StandIn(Distribution):
    def sample(self, key: RandomKey, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        raise NotImplementedError("The library's own law draws.")


class _JointStudentT(_StandIn):
    """Its marginals are Student's t too. NumPyro's `covariance_matrix` is the scale, and not the covariance."""

    df: Scalar
    loc: Vector
    scale: Square

    @property
    def shape(self) -> tuple[int, ...]:
        return self.loc.shape

    def finite_variance(self) -> Truth:
        return self.df > 2

    def moments(self) -> tuple[Vector, Square]:
        return self.loc, self.scale * jnp.sqrt(self.df / jnp.where(self.df > 2, self.df - 2, self.df))

    def marginal_log_prob(self, value: ReadingVector, read: ChannelMask) -> Scalar:
        whiten, gaussian_constant = whitener_of_root(self.scale, read)
        size, squared = read.sum().astype(float), jnp.sum(matmul(whiten, value - self.loc) ** 2)
        return gaussian_constant + LOG_2PI / 2 * size + student_log_density(squared, self.df, size)

    def tails(self, value: Vector) -> Tails:
        return StudentT(self.df, self.loc, jnp.linalg.norm(self.scale, axis=1)).tails(value)


class _VonMises(_StandIn):
    """NumPyro's `variance` is the circular one, which is about half of the angle's own."""

    loc: Parameter
    concentration: Parameter

    @property
    def shape(self) -> tuple[int, ...]:
        return self.loc.shape

    @property
    def independent(self) -> bool:
        return True

    @property
    def period(self) -> Vector:
        return jnp.full(self.size, 2 * jnp.pi)

    def _on_a_grid(self) -> tuple[Float[Array, "size points"], Float[Array, "size points"]]:
        """Angles from the mean that cover the mass, and their shares of it."""
        concentration = self.concentration.reshape(-1, 1)
        reach = detached(jnp.minimum(jnp.pi, 8 * lax.rsqrt(concentration)))
        angles = reach * ((jnp.arange(512)[None] + 0.5) / 256 - 1)
        return angles, jax.nn.softmax(-2 * concentration * jnp.sin(angles / 2) ** 2)

    def moments(self) -> tuple[Vector, Square]:
        return self.loc.reshape(-1), jnp.diag(self.channel_stds())

    def channel_stds(self) -> Vector:
        angles, shares = self._on_a_grid()
        return jnp.sqrt(jnp.sum(shares * angles**2, -1))

    def channel_log_prob(self, value: Scalar, channel: Channel) -> Scalar:
        loc, concentration = self.loc.reshape(-1)[channel], self.concentration.reshape(-1)[channel]
        return -2 * concentration * jnp.sin((value - loc) / 2) ** 2 - LOG_2PI - jnp.log(special.i0e(concentration))

    def tails(self, value: Vector) -> Tails:
        angles, shares = self._on_a_grid()
        above = angles > wrap(value - self.loc.reshape(-1), self.period)[:, None]
        return jnp.sum(shares * ~above, -1), jnp.sum(shares * above, -1)


class _Categories(_StandIn):
    """0, 1, 2 and so on. The libraries state no moments, and give a finite mass to values that cannot occur."""

    log_masses: Float[Array, "... categories"]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.log_masses.shape[:-1]

    @property
    def independent(self) -> bool:
        return True

    def _table(self) -> tuple[Float[Array, "1 categories"], Float[Array, "size categories"]]:
        return jnp.arange(self.log_masses.shape[-1], dtype=float)[None], self.log_masses.reshape(self.size, -1)

    def moments(self) -> tuple[Vector, Square]:
        values, log_masses = self._table()
        return jnp.sum(jnp.exp(log_masses) * values, -1), jnp.diag(self.channel_stds())

    def channel_stds(self) -> Vector:
        values, log_masses = self._table()
        mean = jnp.sum(jnp.exp(log_masses) * values, -1, keepdims=True)
        return safe_sqrt(jnp.sum(jnp.exp(log_masses) * (values - mean) ** 2, -1))

    def channel_log_prob(self, value: Scalar, channel: Channel) -> Scalar:
        values, log_masses = self._table()
        return jnp.max(jnp.where(values[0] == value, log_masses[channel], -jnp.inf))

    def tails(self, value: Vector) -> Tails:
        values, log_masses = self._table()
        masses = jnp.exp(log_masses)
        return jnp.sum(masses * (values < value[:, None]), -1), jnp.sum(masses * (values > value[:, None]), -1)
