"""Noises in time that have a slope.

The textbook covariance of what an interval adds is the stationary one less what is carried over. For a short interval
that difference is all rounding. So here it is the integral of the squared response to an impulse, which is positive
throughout, with its leading power of the interval taken out.
"""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._support.checks import is_traced, positive
from .._support.numerics import safe_sqrt
from .._support.types import Parameter, Scalar, Square, Values, Vector
from .in_time import LinearInTime

_FORGOTTEN = 100.0  # after this many timescales nothing is left, even in float64
_NODES, _WEIGHTS = (np.polynomial.legendre.leggauss(10) + np.array([[1], [0]])) / 2  # on the interval from 0 to 1


def _cholesky(cov: list[list[Scalar]]) -> Square:
    """Written out, for a small matrix that is far from singular. Only its lower triangle is given."""
    root = [[jnp.zeros(())] * len(cov) for _ in cov]
    for i, row in enumerate(cov):
        for j, entry in enumerate(row):
            left = entry - sum(root[i][k] * root[j][k] for k in range(j))
            root[i][j] = jnp.sqrt(left) if i == j else left / root[j][j]
    return jnp.array(root)


def _mean_on_nodes(values: Vector) -> Scalar:
    return jnp.sum(jnp.asarray(_WEIGHTS, float) * values)


class Matern(LinearInTime):
    """Gaussian noise in time with Matern's covariance. The higher the order, the smoother it is.

    With r = sqrt(2 order) lag / timescale, the covariance is std^2 exp(-r) times 1, 1 + r or 1 + r + r^2 / 3.

    Args:
        order: 0.5, 1.5 or 2.5. The first is `OrnsteinUhlenbeck`, and the others have one and two derivatives.
        timescale: in the unit of the stamps.
        std: its standard deviation. A vector, for this or for `timescale`, gives independent channels.

    Example:
        >>> swell = kx.noise.Matern(1.5, 10.0, std=0.3)
    """

    order: float = eqx.field(static=True)
    timescale: Parameter

    def __init__(self, order: float, timescale: ArrayLike, *, std: ArrayLike = 1.0) -> None:
        if is_traced(order) or np.ndim(order) or order not in (0.5, 1.5, 2.5):
            raise ValueError(f"order must be the Python number 0.5, 1.5 or 2.5, but got {order!r}.")
        self.order = float(order)
        self._with_one_size(timescale=positive("timescale", timescale), std=positive("std", std, or_zero=True))

    # The state is a chain of equal filters. Entry j responds to an impulse with r^j exp(-r) / j!, and the last is read.

    @property
    def _stationary(self) -> np.ndarray:
        places = range(round(self.order + 0.5))
        return np.array([[math.comb(i + j, i) / 2 ** (i + j + 1) for j in places] for i in places])

    def _scaled(self, interval: Scalar) -> Scalar:
        return jnp.minimum(math.sqrt(2 * self.order) * interval / self.timescale, _FORGOTTEN)

    def _first(self) -> Square:
        return jnp.asarray(np.linalg.cholesky(self._stationary), float)

    def _output(self) -> Vector:
        return jnp.asarray(np.eye(len(self._stationary))[-1] / self._stationary[-1, -1] ** 0.5, float)

    def _carry(self, interval: Scalar) -> Square:
        r, size = self._scaled(interval), len(self._stationary)
        return jnp.exp(-r) * sum(r**j * jnp.asarray(np.eye(size, k=-j) / math.factorial(j), float) for j in range(size))

    def _drive(self, interval: Scalar) -> Square:
        r, size, nodes = self._scaled(interval), len(self._stationary), jnp.asarray(_NODES, float)
        is_short = r < 2
        short, long = jnp.where(is_short, r, 1), jnp.where(is_short, 2, r)

        def integral(power: int) -> Scalar:
            """Of s^power exp(-2 s) from 0 to r, over short^(power + 1)."""
            left = jnp.exp(-2 * long) * sum((2 * long) ** k / math.factorial(k) for k in range(power + 1))
            whole = math.factorial(power) / 2 ** (power + 1) * (1 - left)
            return jnp.where(is_short, _mean_on_nodes(nodes**power * jnp.exp(-2 * short * nodes)), whole)

        integrals = [integral(power) for power in range(2 * size - 1)]
        scales = jnp.stack([safe_sqrt(short) * short**j / math.factorial(j) for j in range(size)])
        return scales[:, None] * _cholesky([integrals[i : 2 * i + 1] for i in range(size)])


class Oscillator(LinearInTime):
    """Gaussian noise in time: a damped oscillator that is driven by white noise.

    It is x'' + (w / quality) x' + w^2 x = white noise, with w = 2 pi / period, as in celerite's `SHOTerm`.

    Args:
        period: that of the oscillator without damping, in the unit of the stamps.
        quality: it rings for about quality / pi periods. At 0.5 or less it does not ring.
        std: its standard deviation. A vector, for this or for the others, gives independent channels.

    Example:
        >>> waves = kx.noise.Oscillator(8.0, 5.0, std=0.3)
    """

    period_of_swing: Parameter  # a noise's `period` is that of an angle
    quality: Parameter

    def __init__(self, period: ArrayLike, quality: ArrayLike, *, std: ArrayLike = 1.0) -> None:
        given = {"period_of_swing": positive("period", period), "quality": positive("quality", quality)}
        self._with_one_size(**given, std=positive("std", std, or_zero=True))

    # Time is the phase w t, and the state is x with its slope by the phase. Both then have a variance of 1.

    @property
    def _damping(self) -> Scalar:
        return 0.5 / self.quality

    def _first(self) -> Square:
        return jnp.eye(2)

    def _output(self) -> Vector:
        return jnp.array([1.0, 0.0])

    def _rates(self) -> tuple[Scalar, Scalar]:
        """The slow and the fast rate of decay, where it does not ring."""
        damping = jnp.where(self._damping > 1, self._damping, 2)
        fast = damping + jnp.sqrt((damping - 1) * (damping + 1))
        return 1 / fast, fast

    def _swing(self, phase: Values) -> tuple[Values, Values]:
        """The decaying cosine, and the decaying sine over its frequency, which is the response to an impulse."""
        damping, (slow, fast) = self._damping, self._rates()
        square = (1 - damping) * (1 + damping)  # of the frequency
        frequency, decay = jnp.sqrt(jnp.where(square > 0, square, 1)), jnp.exp(-damping * phase)
        ringing = decay * jnp.cos(frequency * phase), decay * jnp.sin(frequency * phase) / frequency
        kept, lost = jnp.exp(-slow * phase), jnp.expm1((slow - fast) * phase)
        creeping = kept * (1 + lost / 2), kept * lost / (slow - fast)
        # Near critical damping those two have no gradient, and one series covers both.
        is_near = jnp.abs(square) * phase**2 < 0.1
        z = jnp.where(is_near, -square * phase**2, 0)
        cosine, sine = (sum(z**k / float(math.factorial(2 * k + odd)) for k in range(7)) for odd in (0, 1))
        cosine, sine = (
            jnp.where(is_near, near, jnp.where(square > 0, *far))
            for near, *far in zip((decay * cosine, decay * phase * sine), ringing, creeping, strict=True)
        )
        return cosine, sine

    def _phase(self, interval: Scalar) -> Scalar:
        slowest = jnp.where(self._damping > 1, self._rates()[0], self._damping)
        return jnp.minimum(2 * jnp.pi * interval / self.period_of_swing, _FORGOTTEN / slowest)

    def _carry(self, interval: Scalar) -> Square:
        (cosine, sine), damping = self._swing(self._phase(interval)), self._damping
        return jnp.array([[cosine + damping * sine, sine], [-sine, cosine - damping * sine]])

    def _drive(self, interval: Scalar) -> Square:
        phase, damping, (slow, fast) = self._phase(interval), self._damping, self._rates()
        is_short = phase * jnp.maximum(1, 2 * damping) < 2
        # Where the interval is 0 the result is scaled to 0, and any short one will do.
        short = jnp.where(is_short & (phase > 0), phase, 0.5 / (1 + damping))
        long = jnp.where(is_short, 2 / jnp.maximum(1, 2 * damping), phase)

        cosines, sines = self._swing(short * jnp.asarray(_NODES, float))
        values, slopes = sines / short, cosines - damping * sines
        if_short = [4 * damping * _mean_on_nodes(both) for both in (values**2, values * slopes, slopes**2)]

        (cosine, sine), lost = self._swing(long), -jnp.expm1(-2 * damping * long)
        of_value = lost - 2 * damping * sine * (cosine + damping * sine)
        # That cancels under heavy damping, where the two decays are far enough apart to be taken one by one.
        gained = [-jnp.expm1(-rate * long) / rate for rate in (2 * slow, slow + fast, 2 * fast)]
        apart = 4 * damping * (gained[0] - 2 * gained[1] + gained[2]) / jnp.maximum(fast - slow, 1) ** 2
        of_slope = lost + 2 * damping * sine * (cosine - damping * sine)
        if_long = [jnp.where(damping > 1.5, apart, of_value), 2 * damping * sine**2, of_slope]

        entries = [jnp.where(is_short, *both) for both in zip(if_short, if_long, strict=True)]
        scales = jnp.where(is_short, safe_sqrt(phase) * jnp.stack([phase, jnp.ones(())]), 1)
        return scales[:, None] * _cholesky([entries[:1], entries[1:]])
