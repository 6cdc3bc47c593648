"""The algebra of expectation propagation, after Minka, for one row.

A Gaussian factor, the *site*, stands in for the density of the row's readings. Dividing it out of the smoothed result
leaves the *cavity*: what all the other rows say. The cavity is weighed by the real density, and the site is changed so
that it would give the mean and the covariance which follow.

An outlier can make the result vaguer than the cavity, so a site's precision may be negative. It is no reading with a
variance, and the Kalman update cannot take it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._support.derivatives import detached
from ..._support.numerics import diagonal, epsilon, gram, joined, matmul, safe_divide, small_matmul, symmetric
from ..._support.roots import Deviations, inverse_of_root, project_out, stacked, triangular
from ..._support.spaces import Space
from ..._support.types import Scalar, Square, Vector
from ...kernels.conditioning import Gaussian

# A cavity's precision is a difference, of which less than this share of the smoothed precision would be rounding.
_LEAST_PRECISION = 1e-4
_JITTER = 1e-4  # of each standard deviation, so that numbers which depend on each other can be whitened
_MOST_TAKEN = 0.7  # of a prediction's precision, by a site that is negative


class Site(NamedTuple):
    """The factor exp(slope @ q - q @ precision @ q / 2), where q is in the units of a `Frame`."""

    precision: Float[Array, "*rows size size"]
    slope: Float[Array, "*rows size"]


class Frame(NamedTuple):
    """Units in which a row's numbers are near 0, with a spread near 1, so that a site keeps its digits."""

    centre: Float[Array, "*rows size"]
    whitener: Float[Array, "*rows size size"]

    @staticmethod
    def of(law: Gaussian) -> "Frame":
        law = detached(law)
        return Frame(law.mean, inverse_of_root(_square_root(law.root)))

    def holding(self, law: Gaussian, space: Space) -> Gaussian:
        offset = space.difference(law.mean, self.centre)
        return Gaussian(matmul(self.whitener, offset), small_matmul(self.whitener, law.root))


def _square_root(rows: Deviations) -> Square:
    return triangular(joined([rows, jnp.diag(_JITTER * jnp.linalg.norm(detached(rows), axis=1))], 1))


def _root_of_inverse(precision: Square) -> Square:
    """An upper-triangular one, by Cholesky's elimination. A pivot that is rounding, or negative, is raised."""
    size, index = len(precision), jnp.arange(len(precision))
    least = _LEAST_PRECISION + 8 * epsilon() * detached(jnp.abs(diagonal(precision)))

    def eliminate(rest: Deviations, i: Array) -> tuple[Deviations, Vector]:
        row = rest[i] / jnp.sqrt(jnp.maximum(rest[i, i], least[i]))
        return rest - jnp.outer(jnp.where(index > i, row[:size], 0), row), row[size:]

    return lax.scan(eliminate, joined([precision, jnp.eye(size)], 1), index, unroll=size <= 4)[1].T


def _times(law: Gaussian, site: Site) -> tuple[Gaussian, Scalar]:
    """The law of the normals that make up `law`, once it is multiplied by the site, and the product's log integral."""
    precision = jnp.eye(len(law.mean)) + small_matmul(law.root.T, small_matmul(site.precision, law.root))
    root = _root_of_inverse(symmetric(precision))
    pull = matmul(site.slope - matmul(site.precision, law.mean), law.root)
    normals = matmul(root, matmul(pull, root))
    # Taken at the product's peak, the terms are small, however vague the law is.
    peak = law.mean + matmul(law.root, normals)
    height = jnp.sum(peak * (site.slope - matmul(site.precision, peak) / 2)) - jnp.sum(normals**2) / 2
    return Gaussian(normals, root), height + jnp.log(diagonal(root)).sum()


def with_site(belief: Gaussian, numbers: Gaussian, site: Site, frame: Frame, space: Space) -> tuple[Gaussian, Scalar]:
    """The belief times a site on those numbers, which share its columns, and the log of the product's integral."""
    size, rows = len(numbers.mean), stacked(numbers.root, belief.root)
    rest, _, pivots = project_out(rows, size, magnitudes=jnp.abs(rows[:size]))
    root, following = jnp.split(pivots.coefficients.T, [size])
    normals, log_integral = _times(frame.holding(Gaussian(numbers.mean, root), space), site)
    root = joined([rest, small_matmul(following, normals.root)], 1)
    return Gaussian(belief.mean + matmul(following, normals.mean), root), log_integral


def _made_of(law: Gaussian, normals: Gaussian) -> Gaussian:
    return Gaussian(law.mean + matmul(law.root, normals.mean), small_matmul(law.root, normals.root))


class Cavity(NamedTuple):
    smoothed: Gaussian  # in the site's frame, with a square root
    numbers: Gaussian  # without the site, in their own units
    normals: Gaussian  # the same, as the law of the normals that make up `smoothed`
    log_integral: Scalar  # of the cavity times the site

    @staticmethod
    def of(smoothed: Gaussian, site: Site, frame: Frame, space: Space) -> "Cavity":
        mean, root = smoothed.mean, _square_root(smoothed.root)
        smoothed = frame.holding(Gaussian(mean, root), space)
        normals = _times(smoothed, Site(-site.precision, -site.slope))[0]
        # Beside a sharp site the cavity is mostly rounding. That cancels, since both integrals are over the same one.
        log_integral = _times(_made_of(smoothed, normals), site)[1]
        return Cavity(smoothed, _made_of(Gaussian(mean, root), normals), normals, log_integral)


@jax.custom_jvp
def _negative_part(matrix: Square) -> Square:
    """With its sign changed."""
    values, vectors = jnp.linalg.eigh(matrix)
    return small_matmul(vectors * jnp.maximum(-values, 0)[None], vectors.T)


@_negative_part.defjvp
def _negative_part_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    """By divided differences. The derivative of `eigh` is NaN where two eigenvalues are equal, as most are here."""
    values, vectors = jnp.linalg.eigh(detached(primals[0]))
    negative, sizes = jnp.minimum(values, 0), jnp.abs(values)
    slopes = safe_divide(negative[:, None] + negative[None], sizes[:, None] + sizes[None])
    turned = slopes * small_matmul(vectors.T, small_matmul(tangents[0], vectors))
    return _negative_part(*primals), small_matmul(vectors, small_matmul(turned, vectors.T))


def step_of_site(site: Site, smoothed: Gaussian, weighed: Gaussian, predicted: Deviations) -> tuple[Site, Vector]:
    """What to add to the site, and the change that this makes, in standard deviations.

    `weighed` is the law that the normals of `smoothed` should have. `predicted` is a root of the numbers' covariance
    given the earlier rows, which the filter must be able to multiply by the site. A negative site is limited for that.
    """
    whitener, identity = inverse_of_root(smoothed.root), jnp.eye(len(smoothed.mean))
    added = gram(inverse_of_root(_square_root(weighed.root)).T) - identity
    wanted = added + small_matmul(smoothed.root.T, small_matmul(site.precision, smoothed.root))
    negative = jnp.maximum(-wanted, 0) if len(wanted) == 1 else _negative_part(symmetric(wanted))
    predicted = small_matmul(whitener, predicted)
    taken = jnp.sum(predicted * small_matmul(negative, predicted))
    added += negative * (1 - _MOST_TAKEN / jnp.maximum(taken, _MOST_TAKEN))
    pull = weighed.mean + matmul(added, weighed.mean)
    precision = symmetric(small_matmul(whitener.T, small_matmul(added, whitener)))
    step = Site(precision, matmul(pull, whitener) + matmul(precision, smoothed.mean))
    # A site that would sharpen the result a thousandfold has changed it by about one standard deviation.
    return step, joined([weighed.mean, added.ravel() / (2 + jnp.abs(added).max())])
