import jax
import jax.numpy as jnp
import optax
from harness import serve, timed

import kcqf_jax as kx


def measure(job, data):
    """It resamples at every row, as pydpf does."""
    ys, optimizer = jnp.asarray(data.pop("ys")), optax.adam(1e-3)
    method = kx.ParticleFilter(job["particles"], ess_threshold=1)

    def loss(p, key):
        def move(x, w, k, u):
            return x @ p["linear"] + (jnp.tanh(x @ p["first"]) @ p["second"] if job["network"] else 0) + w

        noises = (kx.Normal(0.0, std=jnp.exp(p[name])) for name in ("log_q", "log_r"))
        start, read = kx.Normal(jnp.zeros(4), std=1.0), lambda x, k, u: x[:2]
        model = kx.Model(start, move, next(noises), read, next(noises), initial_is_measured=True)
        return -kx.log_likelihood(method, model, ys, key=key, batched=True, per_step=True).mean()

    @jax.jit
    def step(params, state, key):
        value, gradient = jax.value_and_grad(loss)(params, key)
        updates, state = optimizer.update(gradient, state)
        return value, optax.apply_updates(params, updates), state

    params = {name: jnp.asarray(value) for name, value in data.items()}
    arguments = params, optimizer.init(params), jax.random.key(0)
    (value, *_), seconds, longer = timed(lambda: jax.block_until_ready(step(*arguments)))
    return {"loss": float(value), "step": seconds, "compile": longer}


serve(measure)
