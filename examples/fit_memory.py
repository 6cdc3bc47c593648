"""Learn the correlation length of example B's noise from readings alone, with a gradient and without."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from common import parse, save

import kcqf_jax as kx

options = parse(__doc__)
steps, seeds = 200, 1 if options.quick else 5
ys = kx.simulate(kx.systems.example_b(length=15.0), steps=52, runs=32, key=jax.random.key(0)).measurements
method, start = kx.KCQF(n_samples=2048, n_keys=4), jnp.log(6.0)


def build(log_length):
    return kx.systems.example_b(length=jnp.exp(log_length))


def draw_kernel(length, *style, **look):
    ax.plot(jnp.exp(-((jnp.arange(50) / length) ** 2)), *style, **look)


figure, ax = plt.subplots(figsize=(7, 3.6), layout="constrained")
learnt = {}
print("The correlation length is 15. Each fit starts at 6.")
for name, gradient, colour in (("by the gradient", True, "C1"), ("by values alone", False, "C0")):
    lengths = learnt[name] = []
    for seed in range(seeds):
        result = kx.fit(
            method, build, start, ys, key=jax.random.key(seed), batched=True, steps=steps, gradient=gradient
        )
        lengths.append(jnp.exp(result.params))
        draw_kernel(lengths[-1], color=colour, linewidth=1, label=None if seed else name)
    print(f"Learnt {name}: {min(lengths):.1f} to {max(lengths):.1f}")
draw_kernel(6.0, "k:", label="start")
draw_kernel(15.0, "k--", label="true")
ax.set(xlabel="lag", ylabel="correlation of the noise")
figure.legend(loc="outside right upper")
save(figure, options, "fit_memory.png")
