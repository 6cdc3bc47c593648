import jax
import jax.numpy as jnp
from equations import ar2, swing_model
from harness import measure_jax, serve, timed

import kcqf_jax as kx


def outputs(estimate):
    return estimate.mean, estimate.cov, estimate.ess, estimate.status


def model_for(job):
    if job["example"] == "b" and job["filter"] == "ParticleFilter":  # the peers' AR(2), as noise with memory
        coefficients, std, _ = ar2()
        return kx.Model(
            **{**vars(kx.systems.example_a()), "process_noise": kx.noise.AR(coefficients, kx.Normal(std=std))}
        )
    return {"a": kx.systems.example_a, "b": kx.systems.example_b, "swing": swing_model}[job["example"]]()


def measure(job, data):
    model = model_for(job)
    if job["filter"] in ("EKF", "UKF"):
        method = getattr(kx, job["filter"])()
    elif job["filter"] == "CellKCQF":
        method = kx.CellKCQF(job["n"], job["cells"])
    else:
        method = getattr(kx, job["filter"])(job["n"], n_keys=job.get("n_keys", 2))
    one = lambda key, ys: outputs(kx.run(method, model, ys, key=key))
    result = measure_jax(one, {None: lambda key, ys: outputs(kx.run_batch(method, model, ys, key=key))}, job, data)
    if job["filter"].endswith("KCQF") and job["example"] == "a" and "one" in result and "copies" not in job:
        ys = jnp.asarray(data["ys"][0])
        prepared = kx.prepare(method, model, steps=len(ys), key=jax.random.key(0))
        weigh = jax.jit(lambda prepared, ys: outputs(prepared(ys)))
        result["prepared"] = timed(lambda: jax.block_until_ready(weigh(prepared, ys)))[1]
    return result


if __name__ == "__main__":
    serve(measure)
