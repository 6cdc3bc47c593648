"""A measurement noise of which trajectories draw one part, and are weighed by the density of the other.

If no term has a density, a narrow Gaussian kernel stands in. The draws then shrink, so that the two together keep the
noise's mean and covariance.
"""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..noise import Noise
from .description import Observation
from .terms import TermKind, split_off_density


class Errors(eqx.Module):
    """The measurement noise is `drawn_share` times a draw of `drawn`, plus a term with a density.

    That term is `weighed`, or for a `kernel` the Gaussian with these shares of its mean and its standard deviation.
    """

    drawn: Noise | None
    weighed: Noise
    kernel: bool = False
    drawn_share: float | np.ndarray = 1.0  # one for all channels, or one for each
    mean_share: float = 1.0
    std_share: float = 1.0

    @staticmethod
    def of(noise: Noise, usable: TermKind, bandwidth: float) -> "Errors":
        """For a filter that can use the densities of these kinds. `bandwidth` is the kernel's `std_share`."""
        weighed, drawn = split_off_density(noise, usable)
        if weighed is not None:
            return Errors(drawn, weighed)
        share = (1 - bandwidth**2) ** 0.5
        return Errors(noise, noise, True, share, 1 - share, bandwidth)

    @staticmethod
    def of_blocks(observation: Observation, each: Sequence["Errors"]) -> "Errors":
        """What the trajectories draw, if each block is divided in its own way."""
        shares = np.repeat(np.array([own.drawn_share for own in each]), [block.size for block in observation.blocks])
        return Errors(observation.with_zeros([own.drawn for own in each]), observation.noise, drawn_share=shares)

    def shrunk(self, draws: Float[Array, "... channels samples"]) -> Float[Array, "... channels samples"]:
        """What some draws add to the readings."""
        if isinstance(self.drawn_share, float):
            return self.drawn_share * draws
        return jnp.broadcast_to(jnp.asarray(self.drawn_share, float)[:, None], draws.shape) * draws
