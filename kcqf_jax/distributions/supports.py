"""Where a law's values can lie, and a map from the real line onto that set."""

import abc
import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._support.numerics import epsilon
from .._support.types import External, Parameter, Scalar, Truth
from .base import Distribution
from .compound import Mixture, Wrapped
from .foreign import Foreign
from .independent import Independent
from .libraries import family_of
from .simple import Uniform


class Support(eqx.Module):
    """A set of values. Any real numbers, the *coordinates*, stand for one of them."""

    @abc.abstractmethod
    def value(self, coordinates: Parameter) -> Parameter: ...

    @abc.abstractmethod
    def coordinates(self, value: Parameter) -> Parameter:
        """The inverse of `value`."""

    @abc.abstractmethod
    def log_jacobian(self, coordinates: Parameter) -> Scalar:
        """Of `value`. Added to a log density of the values, it gives that of the coordinates."""

    def is_at_an_edge(self, value: Parameter) -> Truth:
        return ~jnp.isfinite(self.coordinates(value)).all()

    def has_edges(self) -> Parameter | bool:
        """Which coordinates `with_edges` changes."""
        return False

    def with_edges(self) -> "Support":
        """The same set, with a map that suits a search for a maximum which may lie at an edge."""
        return self


class Interval(Support):
    """Each entry lies between two ends, either of which may be infinite. The map is an exponential or a sigmoid."""

    lower: Parameter
    upper: Parameter

    def _by_ends(self, given: Parameter, one_end: External, two_ends: External) -> Parameter:
        """Each entry goes through the function for its number of ends. The other sees a harmless value."""
        ends = jnp.isfinite(self.lower).astype(int) + jnp.isfinite(self.upper)
        of_one, of_two = one_end(jnp.where(ends == 1, given, 0.5)), two_ends(jnp.where(ends == 2, given, 0.5))
        return jnp.where(ends == 2, of_two, jnp.where(ends == 1, of_one, given))

    def _origin_and_unit(self) -> tuple[Parameter, Parameter]:
        """In these terms the interval runs from 0 to 1, from 0 upwards, or everywhere."""
        below, above = jnp.isfinite(self.lower), jnp.isfinite(self.upper)
        lower, upper = jnp.where(below, self.lower, 0), jnp.where(above, self.upper, 0)
        return jnp.where(below, lower, upper), jnp.where(above, jnp.where(below, upper - lower, -1), 1)

    def _standard(self, coordinates: Parameter) -> Parameter:
        return self._by_ends(coordinates, jnp.exp, lambda z: jnp.minimum(jax.nn.sigmoid(z), 1 - epsilon()))

    def _from_standard(self, standard: Parameter) -> Parameter:
        """A draw may have been rounded to an end, which no coordinate reaches."""
        tiny = jnp.finfo(standard.dtype).tiny
        one_end, two_ends = lambda x: jnp.log(x + tiny), lambda x: jnp.log(x + tiny) - jnp.log(1 - x + epsilon() / 2)
        return self._by_ends(standard, one_end, two_ends)

    def value(self, coordinates: Parameter) -> Parameter:
        origin, unit = self._origin_and_unit()
        return origin + unit * self._standard(coordinates)

    def coordinates(self, value: Parameter) -> Parameter:
        origin, unit = self._origin_and_unit()
        return self._from_standard((value - origin) / unit)

    def log_jacobian(self, coordinates: Parameter) -> Scalar:
        slopes = self._by_ends(coordinates, lambda z: z, lambda z: jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z))
        return jnp.where(self.has_edges(), slopes + jnp.log(jnp.abs(self._origin_and_unit()[1])), 0).sum()

    def is_at_an_edge(self, value: Parameter) -> Truth:
        return jnp.any((value == self.lower) | (value == self.upper))

    def has_edges(self) -> Parameter:
        return jnp.isfinite(self.lower) | jnp.isfinite(self.upper)

    def with_edges(self) -> Support:
        return _Folded(self.lower, self.upper)


class _Folded(Interval):
    """The map is a square, which turns back at each end. So a maximum at an end is an ordinary one of the coordinates.

    Under an exponential it would lie at infinity, and the gradient would vanish long before.
    """

    def _standard(self, coordinates: Parameter) -> Parameter:
        return self._by_ends(coordinates, jnp.square, lambda z: jnp.sin(z) ** 2)

    def _from_standard(self, standard: Parameter) -> Parameter:
        return self._by_ends(standard, jnp.sqrt, lambda x: jnp.arcsin(jnp.sqrt(x)))

    def log_jacobian(self, coordinates: Parameter) -> Scalar:
        raise NotImplementedError("Many coordinates stand for one value, so they have no density.")


class _Constrained(Support):
    """One of NumPyro's other sets, such as a simplex. It may have fewer coordinates than entries."""

    constraint: External

    def _transform(self) -> External:
        from numpyro.distributions import biject_to  # whoever has this law has NumPyro

        return biject_to(self.constraint)

    @jax.numpy_rank_promotion("allow")
    def value(self, coordinates: Parameter) -> Parameter:
        return self._transform()(coordinates)

    @jax.numpy_rank_promotion("allow")
    def coordinates(self, value: Parameter) -> Parameter:
        return self._transform().inv(value)

    @jax.numpy_rank_promotion("allow")
    def log_jacobian(self, coordinates: Parameter) -> Scalar:
        return jnp.sum(self._transform().log_abs_det_jacobian(coordinates, self.value(coordinates)))


def interval(shape: tuple[int, ...], lower: External = -math.inf, upper: External = math.inf) -> Interval:
    return Interval(*(jnp.broadcast_to(jnp.asarray(end, float), shape) for end in (lower, upper)))


def support_of_constraint(constraint: External, shape: tuple[int, ...]) -> Support:
    """For one of NumPyro's constraints."""
    each = constraint
    while hasattr(each, "base_constraint"):
        each = each.base_constraint
    ends = getattr(each, "lower_bound", -math.inf), getattr(each, "upper_bound", math.inf)
    return interval(shape, *ends) if each.event_dim == 0 else _Constrained(constraint)


def _mixes_entries(bijector: External) -> bool:
    parts = [*getattr(bijector, "bijectors", ()), *filter(None, [getattr(bijector, "bijector", None)])]
    return family_of(bijector) in ("TriangularLinear", "UnconstrainedAffine") or any(map(_mixes_entries, parts))


def _of_distreqx(law: External, shape: tuple[int, ...]) -> Interval:
    """That library states no supports."""
    match family_of(law):
        case "Gamma":
            return interval(shape, 0)
        case "Beta":
            return interval(shape, 0, 1)
        case "Uniform" if law.low.shape in ((), shape):
            return interval(shape, law.low, law.high)
        case "Independent":
            return _of_distreqx(law.distribution, shape)
        case "MixtureSameFamily":
            return _of_distreqx(law.components_distribution, shape)
        case "Transformed" if not _mixes_entries(law.bijector):
            base = _of_distreqx(law.distribution, shape)
            with jax.numpy_rank_promotion("allow"):
                ends: Array = jnp.stack([law.bijector.forward(end) for end in (base.lower, base.upper)])
            return interval(shape, jnp.fmax(ends.min(0), -math.inf), jnp.fmin(ends.max(0), math.inf))
    return interval(shape)


def support_of(law: Distribution) -> Support:
    """Of a continuous law. One that does not tell gets the whole line, where its density is 0 outside the support."""
    if isinstance(law, Uniform):
        return Interval(law.low, law.high)
    if isinstance(law, Wrapped):
        half = jnp.where(law.period > 0, law.period / 2, math.inf).reshape(law.shape)
        return Interval(-half, half)
    if isinstance(law, Foreign):
        constraint = getattr(law.law, "support", None)
        is_stated = hasattr(constraint, "event_dim")
        return support_of_constraint(constraint, law.shape) if is_stated else _of_distreqx(law.law, law.shape)
    parts = law.components if isinstance(law, Mixture) else [law.law] if isinstance(law, Independent) else []
    supports = list(map(support_of, parts))
    if not (intervals := [own for own in supports if isinstance(own, Interval)]):
        return supports[0] if supports else interval(law.shape)
    lower = functools.reduce(jnp.minimum, [own.lower for own in intervals])
    return interval(law.shape, lower, functools.reduce(jnp.maximum, [own.upper for own in intervals]))
