"""Other libraries' distributions: anything with `sample(key)`, and `log_prob(value)` for a density.

We rely on little else. Stated moments are used where they are finite, `families` corrects those that mean something
else, and `libraries` mends the rest. Whatever a law does not state comes from fixed draws, or from quadrature.

That quadrature integrates a joint density over the unread channels, to about 10%. It fails, as `Status.IMPOSSIBLE`, on
counts or on a simplex.
"""

import contextlib
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._support.checks import is_traced
from .._support.derivatives import detached, detached_where, replaced_if_differentiated
from .._support.layout import Kind, kind_of
from .._support.numerics import gram, matmul, safe_divide, safe_sqrt, wrap
from .._support.roots import psd_cholesky, triangular, whitener_of_root
from .._support.snapshots import Snapshot
from .._support.spaces import Space
from .._support.trees import updated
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
from .families import base_of_independent, covariance_of_mixture, stand_in, stored_as_our_own
from .libraries import (
    censoring_of,
    circle_of,
    family_of,
    for_drawing,
    has_valid_parameters,
    log_density_of,
    states_its_moments,
)
from .special import student_log_density

_MOMENT_DRAWS, _ROUGH_MOMENT_DRAWS = 16384, 128
_QUADRATURE_POINTS = 256
_PROPOSAL_DF = 3.0


def _statistic(law: External, *names: str) -> Parameter | None:
    """The first of these attributes or methods that the law implements."""
    for name in names:
        try:
            with jax.numpy_rank_promotion("allow"):
                value = getattr(law, name)
                return jnp.asarray(value() if callable(value) else value, float)
        except (AttributeError, NotImplementedError, ValueError):  # a wrapper may have reshaped its parameters
            continue
    return None


def _as_a_pytree(law: External) -> External:
    if not jax.tree_util.all_leaves([law]):
        with contextlib.suppress(AttributeError):  # some of NumPyro's laws cannot be built again from their leaves
            return jax.tree.map(lambda p: jnp.asarray(p) if isinstance(p, float) else p, law)
    return Snapshot(law)


def _draw(law: External, key: RandomKey) -> Array:
    with jax.numpy_rank_promotion("allow"):
        return jnp.asarray(for_drawing(law).sample(key))


class Foreign(Distribution):
    held: External
    draw_shape: tuple[int, ...] = eqx.field(static=True)
    density_shape: tuple[int, ...] | None = eqx.field(static=True)
    kind: Kind = eqx.field(static=True)
    moment_draws: int = eqx.field(static=True, default=_MOMENT_DRAWS, repr=False)

    def __init__(self, law: External) -> None:
        self.held = _as_a_pytree(law)
        draw = jax.eval_shape(lambda: _draw(self.law, jax.random.key(0)))
        self.draw_shape, self.kind = draw.shape, kind_of(draw.dtype)
        if family_of(law) == "IntervalCensoredDistribution":  # it draws single values, and its density takes pairs
            self.density_shape = None
            return
        try:
            value = jax.ShapeDtypeStruct(draw.shape, jnp.result_type(int if self.discrete else float))
            self.density_shape = jax.eval_shape(lambda value: log_density_of(self.law, value), value).shape
        except (AttributeError, NotImplementedError):
            self.density_shape = None

    @property
    def law(self) -> External:
        return self.held.value if isinstance(self.held, Snapshot) else self.held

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
        return None if (circle := circle_of(self.law, self.size)) is None else circle[1]

    def _unless_invalid(self, values: Float[Array, "..."]) -> Float[Array, "..."]:
        """NaN for an invalid parameter, as our own laws give."""
        return values if family_of(self.law) is None else values + jnp.where(has_valid_parameters(self.law), 0, jnp.nan)

    def sample(self, key: RandomKey, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        draws = jax.vmap(lambda k: _draw(self.law, k))(jax.random.split(key, math.prod(shape)))
        return self._unless_invalid(jnp.asarray(draws, float).reshape(shape + self.shape))

    @property
    def chooses(self) -> bool:
        return self.discrete and self.has_density

    def log_chance_of_choices(self, key: RandomKey, shape: tuple[int, ...]) -> Float[Array, "..."]:
        if not self.chooses:
            return jnp.zeros(shape)
        draws = detached(self.sample(key, shape)).reshape(-1, self.size)
        return jax.vmap(lambda draw: self._log_prob(draw).sum())(draws).reshape(shape)

    def censored(self) -> ChannelMask | None:
        censoring = censoring_of(self.law)
        return None if censoring is None else jnp.broadcast_to(censoring[1], self.shape).reshape(-1)

    def _stated(self, *names: str) -> Parameter | None:
        """A statistic of the draws. On a circle the libraries' mean something else."""
        censoring = censoring_of(self.law)
        law = for_drawing(self.law if censoring is None else censoring[0])
        stated = _statistic(law, *names) if self.period is None and states_its_moments(law) else None
        sizes = (1, self.size) if names[0] in ("mean", "variance") else (self.size**2,)
        if stated is None or stated.size not in sizes:
            return None
        return stated.reshape(()) if stated.size == 1 else stated

    def finite_variance(self) -> Truth:
        if (ours := stand_in(self.law)) is not None:
            return ours.finite_variance()
        variance = self._stated("variance")
        return jnp.asarray(True) if variance is None else jnp.isfinite(variance).all()

    def moments(self) -> tuple[Vector, Square]:
        mean, spread = self._mean_and_spread()
        return mean, jnp.diag(spread) if self.independent else spread

    def channel_means(self) -> Vector:
        return self._mean_and_spread()[0]

    def channel_stds(self) -> Vector:
        return self._mean_and_spread()[1] if self.independent else super().channel_stds()

    def _mean_and_spread(self) -> tuple[Vector, Vector | Square]:
        """The spread is the standard deviations of independent channels, and else a root of the covariance."""
        if (ours := stand_in(self.law)) is not None:
            mean, spread = ours.channel_means(), ours.channel_stds() if self.independent else ours.moments()[1]
            return self._unless_invalid(mean), self._unless_invalid(spread)
        mean = self._stated("mean")
        spread = self._stated(*(["variance"] if self.independent else ["covariance_matrix", "covariance"]))
        if spread is None and not self.independent:
            spread = covariance_of_mixture(self.law)
        if mean is None or spread is None or not (self.independent or len(self.shape) == 1):
            return self._as_stated(*self._moments_of_draws())
        mean = self._unless_invalid(self._finite_or(mean, "loc", 0.0))
        if not self.independent:
            return mean, self._unless_invalid(psd_cholesky(spread))
        finite = jnp.isfinite(spread)
        std = jnp.where(finite, safe_sqrt(jnp.where(finite, spread, 1)), jnp.nan)
        return mean, self._unless_invalid(self._finite_or(std, "scale", 1.0))

    def _as_stated(self, mean: Vector, spread: Vector | Square) -> tuple[Vector, Vector | Square]:
        """Draws miss what is rare, so they give only what the law does not state, such as its correlations.

        A mean that is stated without a variance may be of another kind, such as a direction on a sphere.
        """
        if (variance := self._stated("variance")) is None:
            return mean, spread
        if (stated := self._stated("mean")) is not None:
            mean = jnp.where(jnp.isfinite(stated.ravel()), self._unless_invalid(stated.ravel()), mean)
        drawn, finite = spread**2 if self.independent else jnp.sum(spread**2, 1), jnp.isfinite(variance.ravel())
        scale = safe_sqrt(jnp.where(finite, safe_divide(jnp.where(finite, variance.ravel(), 0), drawn), 1))
        return mean, spread * (scale if self.independent else scale[:, None])

    def _moments_of_draws(self) -> tuple[Vector, Vector | Square]:
        draws = self.sample(jax.random.key(0), (self.moment_draws,)).reshape(self.moment_draws, -1).T
        draws = Space(self.period).unrolled(draws)
        deviations = (draws - draws.mean(1, keepdims=True)) / self.moment_draws**0.5
        spread = safe_sqrt(jnp.sum(deviations**2, 1)) if self.independent else psd_cholesky(gram(deviations))
        return draws.mean(1), spread

    def _finite_or(self, moment: Parameter, parameter: str, default: float) -> Vector:
        """Where a moment does not exist, the parameter of that name stands in, as it does for our Student's t."""
        stated = _statistic(self.law, parameter)
        stated = jnp.asarray(default, float) if stated is None or stated.size not in (1, self.size) else stated
        moment, stated = (jnp.broadcast_to(jnp.ravel(values), (self.size,)) for values in (moment, stated))
        return jnp.where(jnp.isfinite(moment), moment, stated)

    def _raw_log_prob(self, value: ReadingVector) -> Float[Array, "..."]:
        """With an entry for each channel, if those are independent."""
        if (circle := circle_of(self.law, self.size)) is not None:
            value = circle[0] + wrap(value - circle[0], circle[1])
        value, inside = value.reshape(self.shape), has_valid_parameters(self.law)
        if self.discrete:
            whole = value == jnp.round(value)
            inside &= whole if self.independent else whole.all()
        log_prob = jnp.asarray(log_density_of(self.law, value.astype(int) if self.discrete else value), float)
        log_prob = log_prob.reshape(self.shape) if self.independent else log_prob.sum()
        if self.discrete and self.independent and (mean := self._stated("mean")) is not None:
            # A count of mean 0 is certain, where the libraries' formulas divide by that mean.
            log_prob = jnp.where(jnp.isnan(log_prob) & (mean == 0) & (value == 0), 0, log_prob)
        return jnp.where(inside & ~jnp.isnan(log_prob), log_prob, -jnp.inf).reshape(-1 if self.independent else ())

    def _log_prob(self, value: ReadingVector, read: ChannelMask | None = None) -> Float[Array, "..."]:
        """`_raw_log_prob`. The terms that are impossible, or not `read`, have no derivative."""
        log_prob = self._raw_log_prob(value)
        counts = jnp.isfinite(log_prob) if read is None else jnp.isfinite(log_prob) & read
        if isinstance(self.held, Snapshot):  # its parameters are out of reach
            stand_ins = detached(self.sample(jax.random.key(0)).reshape(-1))
            return jnp.where(counts, self._raw_log_prob(jnp.where(counts, value, stand_ins)), detached(log_prob))
        return replaced_if_differentiated(Foreign._at_possible_values, log_prob, self, value, counts, log_prob)

    def _at_possible_values(
        self, value: ReadingVector, counts: Bool[Array, "..."], log_prob: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        """A formula's derivative may be NaN at a value that does not count, and times 0 that is still NaN.

        So such a value gives way to a possible one. If none counts, the parameters are cut off instead.
        """
        law = detached_where(~counts.any(), self)
        stand_ins = detached(value)
        if counts.size > 1:
            fixed, mean = detached(self), self._stated("mean")
            stand_ins = fixed.sample(jax.random.key(0)) if mean is None else fixed._finite_or(detached(mean), "loc", 1)
            stand_ins = (jnp.round(stand_ins) if self.discrete else stand_ins).reshape(-1)
        return jnp.where(counts, law._raw_log_prob(jnp.where(counts, value, stand_ins)), detached(log_prob))

    def channel_log_probs(self, values: ReadingVector) -> ReadingVector:
        if (ours := stand_in(self.law)) is not None:
            return self._unless_invalid(ours.channel_log_probs(values))
        return self._log_prob(values) if self.independent else super().channel_log_probs(values)

    def marginal_log_prob(self, value: ReadingVector, read: ChannelMask) -> Scalar:
        if (ours := stand_in(self.law)) is not None:
            return jnp.where(has_valid_parameters(self.law), ours.marginal_log_prob(value, read), -jnp.inf)
        if self.independent:
            return jnp.where(read, self._log_prob(value, read), 0).sum()
        return lax.cond(read.all(), lambda: self._log_prob(value), lambda: self._integrate(value, read))

    def wrapped_log_prob(self, value: ReadingVector, read: ChannelMask, period: ReadingVector) -> Scalar:
        is_wrapped = self.period is not None
        return self.marginal_log_prob(value, read) if is_wrapped else super().wrapped_log_prob(value, read, period)

    def wrapped_channel_log_probs(self, values: ReadingVector, period: ReadingVector) -> ReadingVector:
        is_wrapped = self.period is not None
        return self.channel_log_probs(values) if is_wrapped else super().wrapped_channel_log_probs(values, period)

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
        if (censoring := censoring_of(self.law)) is not None:  # the draw lay anywhere beyond a censored reading
            base, censored, from_the_right = censoring
            below = base.cdf(value.reshape(self.shape))
            too_low, too_high = censored & (not from_the_right), censored & from_the_right
            sides = jnp.where(too_low, 0, below), jnp.where(too_high, 0, 1 - below)
            below, above = (jnp.broadcast_to(side, self.shape).reshape(-1) for side in sides)
            return below, above
        if self.period is not None:
            centre = self.channel_means()
            draws = self.sample(jax.random.key(0), (_MOMENT_DRAWS // 16,)).reshape(-1, self.size).T
            offsets, offset = (Space(self.period).difference(x, centre[:, None]) for x in (draws, value[:, None]))
            return (offsets < offset).mean(1), (offsets > offset).mean(1)
        if self.independent and not self.discrete:
            with contextlib.suppress(AttributeError, NotImplementedError), jax.numpy_rank_promotion("allow"):
                below = jnp.clip(jnp.nan_to_num(for_drawing(self.law).cdf(value.reshape(self.shape))), 0, 1).reshape(-1)
                below = jnp.where(self._raw_log_prob(value) > -jnp.inf, below, value > self.channel_means())
                return below, 1 - below
        return super().tails(value)


def _is_foreign(node: Given) -> bool:
    return isinstance(node, Foreign)


def is_users_own(law: Distribution) -> bool:
    """Whether some part of it is a user's class, whose parameters may belong to its channels in any way."""
    return any(_is_foreign(part) and family_of(part.law) is None for part in jax.tree.leaves(law, _is_foreign))


def with_rough_moments(law: Distribution) -> Distribution:
    """For a use that needs only a law's place and scale. Moments that it does not state then come from few draws."""

    def rough(node: Given) -> Given:
        return updated(node, moment_draws=_ROUGH_MOMENT_DRAWS) if _is_foreign(node) else node

    return jax.tree.map(rough, law, is_leaf=_is_foreign)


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
    if ours := stored_as_our_own(law):
        return ours
    if not is_traced(law) and not is_traced(valid := has_valid_parameters(law)) and not valid:
        raise ValueError(f"{name} must have valid parameters, but this {family_of(law)} has one outside its range.")
    return Foreign(law)
