"""Fit the two variances of the Nile's real flow with CellKCQF, and score them by the exact likelihood."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from common import parse, save

import kcqf_jax as kx

options = parse(__doc__)
steps = 100 if options.quick else 200
_, flow = kx.systems.nile_flow()


def build(log_variances):
    q, r = jnp.exp(log_variances)
    return kx.systems.local_level(q=q, r=r, initial=kx.Normal(flow[0], var=r))  # start from the first reading


start = jnp.log(jnp.array([5000.0, 5000.0]))
result = kx.fit(kx.CellKCQF(4096), build, start, flow[1:], key=jax.random.key(0), steps=steps)

published = jnp.log(jnp.array([1469.1, 15099.0]))
grid = jnp.stack(jnp.meshgrid(jnp.linspace(4.5, 9.5, 40), jnp.linspace(8.2, 10.5, 40)), -1)
points = jnp.vstack([published, result.params, grid.reshape(-1, 2)])
exact = jax.vmap(lambda params: kx.log_likelihood(kx.EKF(), build(params), flow[1:]))(points)
q, r = jnp.exp(result.params)
print(f"q = {q:.0f}, r = {r:.0f}: exact log-likelihood {exact[1]:.2f}, {exact[0] - exact[1]:.2f} below the maximum")

figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
ax.clabel(ax.contour(*jnp.exp(grid).T.mT, (exact[0] - exact[2:]).reshape(40, 40), [0.5, 2, 5, 10], colors="gray"))
for name, point, marker in (
    ("start", start, "s"),
    ("published maximum", published, "*"),
    ("CellKCQF", result.params, "o"),
):
    ax.plot(*jnp.exp(point), marker, label=name)
ax.set(xscale="log", yscale="log", xlabel="q", ylabel="r", title="Exact log-likelihood, below its maximum")
figure.legend(loc="outside lower center", ncols=3)
save(figure, options, "fit_nile.png")
