import jax
import jax.numpy as jnp
from equations import SWING_VARIANCES, swing, swing_reading
from harness import measure_jax, serve, timed

import kcqf_jax as kx


def swing_model():
    initial, process, measurement = SWING_VARIANCES.values()
    return kx.Model(
        kx.Normal(jnp.zeros(4), var=initial),
        lambda x, w, k, u: swing(x, jnp) + w,
        kx.Normal(jnp.zeros(4), var=process),
        lambda x, k, u: swing_reading(x, jnp),
        kx.Normal(jnp.zeros(2), var=measurement),
    )


MODELS = {"a": kx.systems.example_a, "b": kx.systems.example_b, "swing": swing_model}


def measure(job, data):
    model = MODELS[job["example"]]()
    method = getattr(kx, job["filter"])(*(job[name] for name in ("n", "n_keys") if name in job))
    outputs = lambda estimate: (estimate.mean, estimate.cov, estimate.ess, estimate.status)
    one = lambda key, ys: outputs(kx.run(method, model, ys, key=key))
    result = measure_jax(one, [lambda key, ys: outputs(kx.run_batch(method, model, ys, key=key))], job, data)
    if job["filter"] == "KCQF":
        ys = jnp.asarray(data["ys"][0])
        prepared = kx.prepare(method, model, steps=len(ys), key=jax.random.key(0))
        weigh = jax.jit(lambda prepared, ys: outputs(prepared(ys)))
        result["prepared"] = timed(lambda: jax.block_until_ready(weigh(prepared, ys)))[1]
    return result


if __name__ == "__main__":
    serve(measure)
