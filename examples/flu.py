"""Influenza in a boarding school: from 14 numbers to rates with error bars, a smoothed curve and the peak's day."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from common import parse, save
from numpyro.distributions import NegativeBinomial2

import kcqf_jax as kx

IN_BED = [1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4]  # of 763: British Medical Journal, 4 March 1978


def school(log_rates):
    beta, gamma = jnp.exp(log_rates["beta"]), jnp.exp(log_rates["gamma"])

    def quarter_day(x, keys):
        fall_ill = jax.random.binomial(keys[0], x["S"], 1 - jnp.exp(-beta * x["I"] / 763 / 4)).astype(int)
        recover = jax.random.binomial(keys[1], x["I"], 1 - jnp.exp(-gamma / 4)).astype(int)
        return {"S": x["S"] - fall_ill, "I": x["I"] + fall_ill - recover}, None

    return kx.Model(
        initial={"S": 762, "I": 1},
        transition=lambda x, key, k, u: jax.lax.scan(quarter_day, x, jax.random.split(key, (4, 2)))[0],
        process_noise=kx.noise.Key(),
        measurement=lambda x, k, u: 0.95 * x["I"],
        measurement_noise=kx.noise.Reading(lambda mean, k, u: NegativeBinomial2(mean, 10.0)),
    )


if __name__ == "__main__":
    options, key = parse(__doc__), jax.random.key(0)
    method = kx.ParticleFilter(300 if options.quick else 1000)
    start = {"beta": jnp.log(1.5), "gamma": jnp.log(0.3)}
    fitted = kx.fit(method, school, start, IN_BED, key=key, gradient=False).params
    errors = kx.uncertainty(method, school, fitted, IN_BED, key=key).std
    for name, log_rate in fitted.items():
        print(f"{name} = {jnp.exp(log_rate):.3f} +/- {jnp.exp(log_rate) * errors[name]:.3f} a day")
    smoothed = kx.smooth(kx.ParticleFilter(8192), school(fitted), IN_BED, key=key)
    peak = kx.sample_paths(kx.ParticleFilter(8192), school(fitted), IN_BED, n_paths=2000, key=key)["I"].argmax(1) + 1
    print(f"Log-likelihood {smoothed.log_likelihood.sum():.1f}; peak on day {peak.mean():.1f} +/- {peak.std():.1f}")

    figure, (curve, bars) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained", width_ratios=[2, 1])
    curve.plot(range(1, 15), IN_BED, "k.", label="boys in bed")
    kx.plot.estimate(smoothed, component="I", times=range(1, 15), label="ill", ax=curve).set(xlabel="day")
    bars.hist(peak, jnp.arange(3.5, 10), density=True, rwidth=0.8)
    bars.set(xlabel="day of the peak", ylabel="probability")
    save(figure, options, "flu.png")
