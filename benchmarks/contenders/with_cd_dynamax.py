from typing import NamedTuple

import diffrax
import jax.numpy as jnp
from cd_dynamax import EKFHyperParams, ParamsCDNLGSSM, cdnlgssm_filter
from cd_dynamax.dynamax.linear_gaussian_ssm.inference import ParamsLGSSMInitial
from cd_dynamax.src.continuous_discrete_nonlinear_gaussian_ssm import cdnlgssm_utils as parts
from curve import measure_likelihood
from equations import PENDULUM, pendulum
from harness import serve


class Drift(NamedTuple):
    params: dict

    def f(self, x, u=None, t=None):
        return pendulum(x, self.params, jnp)


def measure(job, data):
    solver = {"solver": getattr(diffrax, job["solver"])(), "dt0": job["step"], "max_steps": 64}
    settings, matrix = EKFHyperParams(diffeqsolve_settings=solver), parts.LearnableMatrix

    def log_likelihood(p, ys):
        diffusion, sensor = jnp.array([[0.0], [p["diffusion"]]]), parts.LearnableLinear(jnp.eye(1, 2), jnp.zeros(1))
        model = ParamsCDNLGSSM(
            ParamsLGSSMInitial(parts.LearnableVector(jnp.zeros(2)), matrix(0.25 * jnp.eye(2))),
            parts.ParamsCDNLGSSMDynamics(Drift(p), matrix(diffusion), matrix(jnp.eye(1)), 1.0),
            parts.ParamsCDNLGSSMEmissions(sensor, matrix(p["error"] ** 2 * jnp.eye(1))),
        )
        times = jnp.asarray(data["times"])[:, None]
        return cdnlgssm_filter(model, ys[:, None], times, settings, output_fields=[], warn=False).marginal_loglik.sum()

    return measure_likelihood(log_likelihood, PENDULUM, data["ys"])


serve(measure)
