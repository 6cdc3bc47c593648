"""A market that switches between a calm and a stormy regime, beside the exact forward algorithm."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import parse, save

import kcqf_jax as kx

options, key = parse(__doc__), jax.random.key(0)
MOVES = jnp.array([[0.97, 0.03], [0.08, 0.92]])  # [from, to]
MEAN, STD = jnp.array([0.3, -0.5]), jnp.array([0.7, 2.0])

model = kx.Model(
    initial={"regime": 0},
    transition=lambda x, key, k, u: {"regime": jax.random.choice(key, 2, p=MOVES[x["regime"]])},
    process_noise=kx.noise.Key(),
    measurement=lambda x, k, u: x["regime"],
    measurement_noise=kx.noise.Reading(lambda regime, k, u: kx.Normal(MEAN[regime], std=STD[regime])),
)
truth = kx.simulate(model, 200, key=key)
estimate = kx.run(kx.ParticleFilter(8192), model, truth.measurements, key=key)

belief, exact = np.array([1.0, 0.0]), []
for densities in np.asarray(jax.scipy.stats.norm.pdf(truth.measurements[:, None], MEAN[None], STD[None])):
    belief = belief @ np.asarray(MOVES) * densities
    belief /= belief.sum()
    exact.append(belief[1])
print(f"The chance of a storm is within {abs(estimate.mean['regime'] - np.array(exact)).max():.3f} of the exact one.")

figure, (top, bottom) = plt.subplots(2, figsize=(9, 4.5), layout="constrained", sharex=True)
top.plot(truth.measurements, color="gray", linewidth=0.8)
top.set(ylabel="return")
bottom.fill_between(range(200), truth.states["regime"], step="mid", color="0.88", label="true storms")
bottom.plot(estimate.mean["regime"], label="particle filter")
bottom.plot(exact, "k:", label="exact")
bottom.set(xlabel="day", ylabel="chance of a storm")
figure.legend(loc="outside upper center", ncols=3)
save(figure, options, "regimes.png")
