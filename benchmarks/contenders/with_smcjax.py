import jax
import jax.numpy as jnp
from equations import log_density, particle_model
from harness import measure_jax, serve, ways_to_batch
from smcjax import bootstrap_filter


def measure(job, data):
    size, first, advance = particle_model(job["example"], jnp)

    # smcjax has no time argument, so the step rides in the state. Its first reading is of its first state.
    def initial(key, count):
        z = jax.random.normal(key, (count, size + 1))
        return jnp.concatenate([advance(first(z[:, :size]), z[:, size:], 0), jnp.ones((count, 1))], -1)

    def transition(key, s):
        return jnp.concatenate([advance(s[:-1], jax.random.normal(key, (1,)), s[-1]), s[-1:] + 1])

    def one(key, ys):
        result = bootstrap_filter(key, initial, transition, lambda y, s: log_density(y[0], s), ys[:, None], job["n"])
        weights, x = jnp.exp(result.filtered_log_weights), result.filtered_particles[..., 0]
        mean = (weights * x).sum(-1)
        return mean, (weights * (x - mean[:, None]) ** 2).sum(-1), result.ess

    return measure_jax(one, ways_to_batch(one, job.get("blocks", [None, 50, 1000])), job, data)


serve(measure)
