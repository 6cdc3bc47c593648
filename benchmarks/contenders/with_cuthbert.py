import cuthbert
import jax
import jax.numpy as jnp
from cuthbert.smc.particle_filter import build_filter
from cuthbertlib.resampling import adaptive, systematic
from equations import log_density, particle_model
from harness import measure_jax, serve, ways_to_batch


def measure(job, data):
    size, first, advance = particle_model(job["example"], jnp)
    particle_filter = build_filter(
        init_sample=lambda key: first(jax.random.normal(key, (size,))),
        propagate_sample=lambda key, s, row: advance(s, jax.random.normal(key, (1,)), row[1]),
        log_potential=lambda before, s, row: log_density(row[0], s),
        n_filter_particles=job["n"],
        resampling_fn=adaptive.ess_decorator(systematic.resampling, 0.5),
    )

    def one(key, ys):
        first_key, key = jax.random.split(key)
        start = particle_filter.init_prepare(key=first_key)
        result = cuthbert.filter(particle_filter, (ys, jnp.arange(len(ys))), start, key=key)
        weights, x = jax.nn.softmax(result.log_weights[1:]), result.particles[1:, :, 0]
        mean = (weights * x).sum(-1)
        return mean, (weights * (x - mean[:, None]) ** 2).sum(-1), 1 / (weights**2).sum(-1)

    return measure_jax(one, ways_to_batch(one, job.get("blocks", [None, 1000])), job, data)


serve(measure)
