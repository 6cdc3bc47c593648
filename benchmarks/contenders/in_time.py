"""Our side of `benchmarks.real_time`."""

import jax
import jax.numpy as jnp
from curve import START, measure_likelihood
from equations import PENDULUM, pendulum
from harness import serve, timed

import kcqf_jax as kx


def galaxy(p, name):
    if name == "OrnsteinUhlenbeck":
        noise = kx.noise.OrnsteinUhlenbeck(p["timescale"], std=p["std"])
    else:
        noise = kx.noise.Flicker(p["index"], p["shortest"], p["longest"], std=p["std"])
    sensor = kx.noise.Sum(lambda predicted, k, error_bar: kx.Normal(std=error_bar), noise)
    return kx.Model(p["level"], lambda x, w, k, u: x, kx.Normal(std=0.0), lambda x, k, u: x, sensor)


def swinging(p, step, sensor=None):
    drift, diffusion = lambda x, t, u: pendulum(x, p, jnp), jnp.array([0, p["diffusion"]])
    sensor = sensor or kx.Normal(std=p["error"])
    return kx.Model.continuous(kx.Normal(std=[0.5, 0.5]), drift, diffusion, lambda x, t, u: x[0], sensor, max_step=step)


def measure(job, data):
    times = data["times"]
    if job["case"] == "curve":
        options = {"times": times, "inputs": data["errors"]}
        function = lambda p, ys: kx.log_likelihood(kx.EKF(), galaxy(p, job["noise"]), ys, **options)
        return measure_likelihood(function, START, data["ys"])
    if job["case"] == "equation":
        function = lambda p, ys: kx.log_likelihood(kx.EKF(), swinging(p, job["step"]), ys, times=times)
        return measure_likelihood(function, PENDULUM, data["ys"])
    sensor = kx.noise.Sum(kx.noise.Matern(1.5, 5.0, std=0.1), kx.Normal(std=PENDULUM["error"]))
    model, ys, times = swinging(PENDULUM, job["step"], sensor), data["ys"][: job["rows"]], times[: job["rows"]]
    call = getattr(kx, job["case"])
    return {"seconds": timed(lambda: jax.block_until_ready(call(kx.EKF(), model, ys, times=times)), 0.2)[1]}


if __name__ == "__main__":
    serve(measure)
