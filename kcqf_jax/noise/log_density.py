"""A sensor that is any function of the prediction and the reading, such as a network that compares the two."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from .._support.layout import Layout
from .._support.trees import as_pytree
from .._support.types import ChannelMask, Given, Inputs, ReadingVector, Row, Scalar, Tree, Vector
from ..distributions import Distribution
from .base import Noise
from .white import Reading


class LogDensity(Reading):
    """A sensor given by the log density of its reading, which need not be normalised.

    `ParticleFilter`, `CellKCQF` and `KCQF` take it. A reading is an array of any shape, or a dict of them. One that is
    NaN throughout is a gap. Where only some entries are NaN, the functions get those as they are.

    No reading can be drawn or predicted from such a function. So `simulate`, `diagnose` and `forecast(readings=True)`
    refuse it, and no step is flagged as `SURPRISED`.

    Args:
        f: `f(predicted, y, k, u)` returns a scalar: the log density of the reading `y`, up to a term that does not
            depend on `predicted`. That is what `measurement(x, k, u)` gave, and may be any pytree.
        encoder: a function or module of one reading. It runs once for each reading, and `f` gets its result as `y`.

    Example:
        >>> def closeness(predicted, y, k, u):
        ...     return -jnp.abs(y - predicted).sum()
        >>> sensor = kx.noise.LogDensity(closeness, encoder=lambda image: image.mean((0, 1)))
    """

    encoder: Callable[[Tree], Tree] | None
    layout: Layout | None  # of a reading. The drivers take it from the data.

    def __init__(self, f: Callable[..., Given], *, encoder: Callable[[Tree], Tree] | None = None) -> None:
        self.function = as_pytree("f", f)
        self.encoder = None if encoder is None else as_pytree("encoder", encoder)
        self.layout = None

    def given(self, predicted: Tree, k: Row, u: Inputs) -> Distribution:
        return _Unnormalised(self, predicted, k, u)

    def encoded(self, y: ReadingVector) -> Tree:
        """What `encoder` makes of one reading. For a gap that is meaningless, but finite."""
        assert self.layout is not None and self.encoder is not None
        return self.encoder(self.layout.unpack(_with_gap_filled(y, ~jnp.isnan(y))))


def _with_gap_filled(y: Vector, read: ChannelMask) -> Vector:
    """A gap gets uneven positive values, at which logs, norms and their derivatives are finite."""
    harmless = 0.5 + 0.25 * np.cos(np.arange(len(y)))
    return jnp.where(read.any(), jnp.where(read, y, jnp.nan), jnp.asarray(harmless, float))


class _Unnormalised(Distribution):
    """What the filters get in the place of a reading's distribution. It can only be evaluated."""

    sensor: LogDensity
    predicted: Tree
    k: Row
    u: Inputs

    @property
    def shape(self) -> tuple[int, ...]:
        return (1 if self.sensor.layout is None else self.sensor.layout.size,)

    def marginal_log_prob(self, value: ReadingVector, read: ChannelMask) -> Scalar:
        if self.sensor.layout is None:  # `kx.step` was given None, so not even the reading's shape is known
            return jnp.zeros(())
        y = self.sensor.layout.unpack(_with_gap_filled(value, read))
        log_density = jnp.asarray(self.sensor.function(self.predicted, y, self.k, self.u), float).reshape(())
        return jnp.where(read.any(), log_density, 0)

    def _is_no_distribution(self, *_: Given) -> Given:
        raise needs_a_distribution("This filter")

    sample = moments = _is_no_distribution  # pyright: ignore[reportAssignmentType]


def needs_a_distribution(caller: str, cure: str = "") -> TypeError:
    return TypeError(
        f"{caller} needs the distribution of a reading, but measurement_noise is a kx.noise.LogDensity, which can only "
        f"be evaluated. {cure}{' ' * bool(cure)}kx.noise.Reading takes a distribution that depends on the state."
    )


def require_distribution(caller: str, noise: Noise, is_filter: bool = False) -> None:
    """Raise if this measurement noise cannot be drawn, and has no moments."""
    if isinstance(noise, LogDensity):
        raise needs_a_distribution(caller, "Use kx.ParticleFilter(n), kx.CellKCQF or kx.KCQF." * is_filter)
