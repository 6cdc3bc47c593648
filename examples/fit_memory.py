"""Learn the correlation length of example B's noise from readings alone."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from common import parse, save

import kcqf_jax as kx

options, key = parse(__doc__), jax.random.key(0)
steps = 3 if options.quick else 200
ys = kx.simulate(kx.systems.example_b(length=15.0), steps=52, runs=32, key=key).measurements
result = kx.fit(
    kx.KCQF(n_samples=2048, n_keys=4),
    lambda log_length: kx.systems.example_b(length=jnp.exp(log_length)),
    jnp.log(6.0),
    ys,
    key=key,
    batched=True,
    steps=steps,
    progress=True,
)
length = jnp.exp(result.params)
print(f"Correlation length: started at 6, learnt {length:.1f}, true 15")

figure, (curve, kernels) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
curve.plot(result.losses, linewidth=0.8)
curve.set(xlabel="step", ylabel="loss")
for name, value, style in (("start", 6.0, ":"), ("learnt", length, "-"), ("true", 15.0, "k--")):
    kernels.plot(jnp.exp(-((jnp.arange(40) / value) ** 2)), style, label=f"{name}: {value:.1f}")
kernels.set(xlabel="lag", ylabel="correlation of the noise")
kernels.legend()
save(figure, options, "fit_memory.png")
