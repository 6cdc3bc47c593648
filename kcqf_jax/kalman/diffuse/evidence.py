"""Least squares for the unknowns, one equation at a time, by Gentleman's rotations.

An equation may have no noise, and an unknown no equation. Each test for rounding compares an entry with the terms that
it was computed from. So neither the units of the unknowns nor those of the readings matter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._support.derivatives import detached, without_rounding
from ..._support.numerics import LOG_2PI, diagonal, matmul, safe_divide, safe_hypot
from ..._support.roots import triangular
from ..._support.types import Scalar, Square, Vector

Slopes = Float[Array, "_ unknowns"]


def product_without_rounding(left: Array, right: Array, tolerance: float) -> Array:
    return without_rounding(matmul(left, right), matmul(jnp.abs(left), jnp.abs(right)), tolerance)


class Equations(NamedTuple):
    """Each residual is its `slopes` times the unknowns, plus an independent error."""

    slopes: Float[Array, "*equations unknowns"]
    magnitudes: Float[Array, "*equations unknowns"]  # of the terms in `slopes`
    residuals: Float[Array, "*equations"]
    stds: Float[Array, "*equations"]


class Evidence(NamedTuple):
    """Each row of `combinations`, times the unknowns, has its mean and its standard deviation, unless it is free."""

    combinations: Float[Array, "*each unknowns"]  # upper triangular, with a unit diagonal
    means: Float[Array, "*each"]
    stds: Float[Array, "*each"]
    free: Bool[Array, "*each"]

    @staticmethod
    def none(size: int) -> "Evidence":
        return Evidence(jnp.eye(size), jnp.zeros(size), jnp.zeros(size), jnp.ones(size, bool))

    def solved(self, tolerance: float) -> "Solution":
        identity = jnp.eye(len(self.free))
        inverse = jax.scipy.linalg.solve_triangular(self.combinations, identity, unit_diagonal=True)
        free = jnp.where(self.free[None], inverse, 0)
        magnitudes = matmul(jnp.abs(inverse), matmul(jnp.abs(self.combinations), jnp.abs(free)))
        free = jnp.where(identity > 0, free, without_rounding(free, magnitudes, tolerance))
        return Solution(matmul(inverse, self.means), inverse, free, self.stds)


class Solution(NamedTuple):
    """The unknowns, as the evidence has them."""

    mean: Vector
    directions: Square  # column j changes combination j alone
    free: Square  # the same columns, with zeros for those that are fixed
    stds: Vector  # of each combination

    def root(self) -> Square:
        """Of their covariance, in which the free directions have no share."""
        return self.directions * self.stds[None]

    def log_volume(self) -> Scalar:
        """Of the free directions. A prior with one variance for all unknowns is that much thinner along the others."""
        lengths = diagonal(triangular(self.free.T))
        return jnp.log(jnp.where(lengths > 0, lengths, 1)).sum()


class Left(NamedTuple):
    """What is left of each equation, once the earlier evidence is taken from it."""

    residuals: Float[Array, "*equations"]
    stds: Float[Array, "*equations"]
    pivots: Float[Array, "*equations"]  # its slope along the combination that it fixed, or 0 if it fixed none

    def log_density(self) -> Scalar:
        """An equation that fixed a combination counts with its slope in the place of a standard deviation."""
        scales = jnp.where(self.pivots != 0, jnp.abs(self.pivots), self.stds)
        terms = jnp.log(jnp.where(scales > 0, scales, 1)) + (safe_divide(self.residuals, self.stds) ** 2 + LOG_2PI) / 2
        return -jnp.where(scales == 0, 0, terms).sum()


def with_equations(evidence: Evidence, equations: Equations, tolerance: float) -> tuple[Evidence, Left]:
    places = jnp.arange(len(evidence.free))

    def add(evidence: Evidence, equation: Equations) -> tuple[Evidence, Left]:
        # A slope of mere rounding is harmless, unless it would fix an unknown or make one exact.
        strict = evidence.free | (equation.stds == 0)

        def rotate(rest: Equations, item: tuple[Array, Evidence]) -> tuple[Equations, tuple[Evidence, Scalar]]:
            place, old = item
            slopes = jnp.where(strict, without_rounding(rest.slopes, rest.magnitudes, tolerance), rest.slopes)
            slope = jnp.sum(jnp.where(places == place, slopes, 0))
            fixes, explained = old.free & (slope != 0), slope * old.combinations
            std = safe_hypot(rest.stds, slope * old.stds)
            left = Equations(
                jnp.where(places > place, slopes - explained, 0),
                rest.magnitudes + jnp.abs(detached(explained)),
                rest.residuals - slope * old.means,
                std,
            )
            cosine = jnp.where(fixes, 0, jnp.where(std == 0, 1, safe_divide(rest.stds, std)))
            pivot, ratio = jnp.where(fixes, slope, 0), safe_divide(old.stds, std)  # a slope may have all but died away
            gain = safe_divide(1.0, pivot) + (slope * ratio) * ratio
            # A weak equation adds a correction, so that rounding does not pile up. A strong one would cancel that way.
            row, mean = (
                jnp.where(cosine > 0.5, before + gain * unexplained, cosine**2 * before + gain * whole)
                for before, unexplained, whole in (
                    (old.combinations, left.slopes, slopes),
                    (old.means, left.residuals, rest.residuals),
                )
            )
            new = Evidence(
                jnp.where(places > place, row, places == place),
                mean,
                jnp.where(fixes, rest.stds * jnp.abs(gain), cosine * old.stds),
                old.free & ~fixes,
            )
            return jax.tree.map(lambda part: jnp.where(fixes, 0, part), left), (new, pivot)

        rest, (evidence, pivots) = lax.scan(rotate, equation, (places, evidence))
        return evidence, Left(rest.residuals, rest.stds, pivots.sum())

    return lax.scan(add, evidence, equations)
