import jax
import jax.numpy as jnp
import tinygp
from curve import START, measure_likelihood, terms_of
from harness import serve
from tinygp.kernels import quasisep


class Mixture(quasisep.Quasisep):
    """All terms as one kernel, which a user may write in place of a sum of many."""

    rates: jax.Array
    variances: jax.Array

    def design_matrix(self):
        return -jnp.diag(self.rates)

    def stationary_covariance(self):
        return jnp.eye(len(self.rates))

    def observation_model(self, time):
        return jnp.sqrt(self.variances)

    def transition_matrix(self, before, after):
        return jnp.diag(jnp.exp(-self.rates * (after - before)))


def measure(job, data):
    jax.config.update("jax_enable_x64", job["float64"])

    def log_likelihood(p, ys):
        kernel, options = Mixture(*terms_of(p, job["noise"])), {"mean": p["level"], "assume_sorted": True}
        process = tinygp.GaussianProcess(kernel, jnp.asarray(data["times"]), diag=data["errors"] ** 2, **options)
        return process.log_probability(ys)

    return measure_likelihood(log_likelihood, START, data["ys"])


serve(measure)
