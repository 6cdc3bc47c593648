import time

import jax
import jax.numpy as jnp
import numpy as np
from harness import serve
from numpyro.distributions import Beta, Gamma
from volatility import TRUE

import kcqf_jax as kx

PRIOR = {"mu": kx.Normal(std=2.0), "rho": Beta(9.0, 1.0), "sigma": Gamma(2.0, 2.0)}


def build(p):
    return kx.Model(
        kx.Normal(p["mu"], std=p["sigma"] / jnp.sqrt(1 - p["rho"] ** 2)),
        lambda x, w, k, u: p["mu"] + p["rho"] * (x - p["mu"]) + w,
        kx.Normal(std=p["sigma"]),
        lambda x, k, u: x,
        kx.noise.Reading(lambda x, k, u: kx.Normal(std=jnp.exp(x / 2))),
        initial_is_measured=True,
    )


def measure(job, data):
    method = kx.EKF(update="density") if job.get("correct") else kx.ParticleFilter(job["n"])
    options = {"sampler": job.get("sampler", "auto")}
    options |= {"correct": kx.ParticleFilter(job["n"])} if job.get("correct") else {}
    times = []
    for _ in range(2):
        began = time.perf_counter()
        posterior = kx.infer(method, build, PRIOR, data["ys"], key=jax.random.key(0), progress=False, **options)
        times.append(time.perf_counter() - began)
    chains = np.stack([posterior.params[name] for name in TRUE], -1)
    return {"chains": chains.tolist(), "first": times[0], "seconds": times[1], "ok": posterior.ok}


if __name__ == "__main__":
    serve(measure)
