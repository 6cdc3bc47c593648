"""A likelihood and residuals for a method of the user's that gives only means and covariances."""

import jax.numpy as jnp

from .._support.roots import psd_cholesky
from .._support.types import Inputs, Memory, ReadingVector, Row
from ..engine.system import System
from ..estimate import Estimate, changed
from ..kernels.conditioning import Gaussian
from ..kernels.transforms import unscented
from ..method import Method
from ..method.abilities import Wrapper
from ..noise.log_density import require_distribution
from ..readings.gaussian import gaussian_innovation, joint_by, kalman_update


class Predicting(Wrapper):
    """Takes each of the method's steps twice. With the reading missing, the step gives the state's prediction.

    That is taken to be Gaussian, and the unscented transform carries it to the reading. On a linear Gaussian model
    this is exact.
    """

    @staticmethod
    def around(method: Method, system: System) -> "Predicting":
        noise = system.measurement_noise
        require_distribution(f"Predicting the readings for {type(method).__name__}", noise)
        if not (noise.white and noise.has_variance):
            raise TypeError(
                f"method must predict its readings, but {type(method).__name__} does not, and its means and "
                "covariances are enough only under white measurement_noise with a variance. For kx.log_likelihood, "
                "let step fill in Estimate.log_likelihood. Or use one of the package's own filters."
            )
        return Predicting(method)

    def step(self, system: System, carry: Memory, y: ReadingVector, row: Row, u: Inputs) -> tuple[Memory, Estimate]:
        _, predicted = self.method.step(system, carry, jnp.full_like(y, jnp.nan), row, u)
        joint = joint_by(unscented, system, Gaussian(predicted.mean, psd_cholesky(predicted.cov)), None, row, u)
        update = kalman_update(system, joint, y, row, u)
        innovation = gaussian_innovation(unscented, system, joint, update.singular, y, row, u)
        carry, estimate = self.method.step(system, carry, y, row, u)
        terms = update.log_likelihood if estimate.log_likelihood is None else estimate.log_likelihood
        return carry, changed(estimate, log_likelihood=terms, innovation=innovation)
