import jax
import jax.numpy as jnp
from equations import log_density, particle_model
from harness import measure_jax, serve, ways_to_batch
from smcx import bootstrap_filter


def measure(job, data):
    size, first, advance = particle_model(job["example"], jnp)

    # The step is its input. Its first reading is of its first state.
    def initial(key, count, k):
        z = jax.random.normal(key, (count, size + 1))
        return advance(first(z[:, :size]), z[:, size:], k[0])

    def transition(key, s, k):
        return advance(s, jax.random.normal(key, (1,)), k[0])

    def one(key, ys):
        steps, density = jnp.arange(len(ys), dtype=float), lambda y, s, k: log_density(y[0], s)
        result = bootstrap_filter(key, initial, transition, density, ys, job["n"], inputs=steps)
        weights, x = jnp.exp(result.filtered_log_weights), result.filtered_particles[..., 0]
        mean = (weights * x).sum(-1)
        return mean, (weights * (x - mean[:, None]) ** 2).sum(-1), result.ess

    return measure_jax(one, ways_to_batch(one, job.get("blocks", [None, 50, 1000])), job, data)


serve(measure)
