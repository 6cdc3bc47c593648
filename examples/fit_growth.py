"""Learn example A's coefficient and both variances from readings alone, on three seeds."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from common import parse, save

import kcqf_jax as kx

options = parse(__doc__)
steps, seeds = (80, 1) if options.quick else (200, 3)


def build(params):
    return kx.systems.example_a(**params)


methods = {"default": kx.KCQF(2048, 3)}
if not options.quick:
    methods |= {
        "debias=False": kx.KCQF(2048, 3, debias=False),
        'gradient_steps="all"': kx.KCQF(2048, 3, gradient_steps="all"),
    }
start, fits = {"b": 17.5, "q": 4.0, "r": 4.0}, {name: [] for name in methods}
figure, (curves, ratios) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
print("True values: b = 25, q = 10, r = 1. Start: b = 17.5, q = r = 4.")
for number, (name, method) in enumerate(methods.items()):
    for seed in range(seeds):
        key = jax.random.key(seed)
        ys = kx.simulate(kx.systems.example_a(), steps=52, runs=64, key=key).measurements
        result = kx.fit(method, build, start, ys, key=key, batched=True, steps=steps)
        b, q, r = result.params.values()
        fits[name].append((b, q, r))
        print(f"{name}, seed {seed}: b = {b:.1f}, q = {q:.1f}, r = {r:.2f}")
        curves.plot(result.losses, f"C{number}", linewidth=0.7, label=None if seed else name)
        ratios.plot(jnp.arange(3) + 0.15 * (number - 1), [b / 25, q / 10, r], f"C{number}o")
curves.set(xlabel="step", ylabel="loss", ylim=(None, 3.6))
figure.legend(loc="outside upper center", ncols=3)
ratios.axhline(1, color="k", linewidth=0.7)
ratios.set(xticks=range(3), xticklabels=["b", "q", "r"], ylabel="fitted / true", yscale="log")
save(figure, options, "fit_growth.png")
