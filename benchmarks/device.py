"""On a machine with a GPU or a TPU, check its results against the CPU's, and time the main cases: `make on-device`."""

import timeit
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import kcqf_jax as kx

from .census.cases import MAIN

KEY = jax.random.key(0)
# It forgets its past. Along a chaotic path, two devices' rounding would grow into different trajectories.
MODEL = kx.Model(
    kx.Normal(jnp.zeros(2), std=1.0),
    lambda x, w, k, u: 0.6 * x + 0.2 * jnp.sin(x[::-1]) + w,
    kx.Normal(jnp.zeros(2), std=0.5),
    lambda x, k, u: x + jnp.tanh(x) / 2,
    kx.Normal(jnp.zeros(2), std=1.0),
)
METHODS = {
    "KCQF": kx.KCQF(16384, 3),
    "CellKCQF": kx.CellKCQF(16384, 64),
    "ParticleFilter": kx.ParticleFilter(16384),
    "EKF": kx.EKF(),
    "UKF": kx.UKF(),
    "EKF(parallel=True)": kx.EKF(parallel=True),
}


def results_on(device, method, ys):
    """The estimates, and the gradient of the mean log-likelihood of a row."""
    model, ys, key = jax.device_put((MODEL, ys, KEY), device)
    score = lambda model, ys, key: kx.log_likelihood(method, model, ys, key=key, batched=True, per_step=True).mean()
    gradient = jax.tree.leaves(jax.jit(jax.grad(score))(model, ys, key))
    return jax.device_get(
        (kx.run_batch(method, model, ys, key=key), jnp.concatenate([leaf.ravel() for leaf in gradient]))
    )


def disagreement(found, expected):
    """The largest difference, as a share of what is allowed.

    Rounding can change an ancestor, a key or a cell. So a sampling method may differ by its Monte Carlo error.
    """
    (estimate, gradient), (reference, reference_gradient) = found, expected
    allowed = 1e-3 if reference.ess is None else 5 * np.sqrt(2 / np.median(reference.ess))
    errors = [(estimate.mean - reference.mean) / reference.std, estimate.std / reference.std - 1]
    sizes = [*(np.sqrt(np.mean(np.square(error))) for error in errors), np.abs(gradient - reference_gradient).max()]
    return np.max([*sizes, np.mean(estimate.status != reference.status)]) / allowed


def agrees_with_the_cpu(device):
    ys, verdicts = np.asarray(kx.simulate(MODEL, 40, runs=16, key=KEY).measurements), []
    gaps = np.random.default_rng(0).random(ys.shape) < 0.2
    for name, method in METHODS.items():
        for kind, missing in (("the same gaps", gaps[:1]), ("different gaps", gaps)):
            both = (
                results_on(place, method, np.where(missing, np.nan, ys)) for place in (device, jax.devices("cpu")[0])
            )
            share = disagreement(*both)
            verdicts.append(share < 1)
            print(f"{'agrees ' if share < 1 else 'DIFFERS'} {name}, {kind}: {share:.2f} of the allowed difference")
    return all(verdicts)


def milliseconds(case):
    call, ys = jax.jit(lambda ys, key: case(ys, key)), case.readings(KEY)
    return 1000 * min(timeit.repeat(lambda: jax.block_until_ready(call(ys, KEY)), number=1, repeat=4))


if __name__ == "__main__":
    warnings.simplefilter("ignore", kx.FilterWarning)
    device = jax.devices()[0]
    if device.platform == "cpu":
        raise SystemExit('JAX sees no GPU or TPU. Install its plug-in, as with pip install ".[cuda]" or ".[tpu]".')
    print(f"{device.device_kind}, JAX {jax.__version__}")
    agrees = agrees_with_the_cpu(device)
    for name, case in MAIN.items():
        print(f"{milliseconds(case):10.1f} ms  {name.replace('`', '')}", flush=True)
    raise SystemExit(not agrees)
