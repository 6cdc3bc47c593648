"""A model of each released law and noise. `scale` changes every array, so that a load can be told from no load."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as numpyro
from distreqx import distributions as distreqx

import kcqf_jax as kx


class Decay(eqx.Module):
    rate: jax.Array

    def __call__(self, first, second, *_):
        return jnp.exp(-self.rate * abs(first - second))


def released_models(scale):
    pair, decay = scale * jnp.array([1.0, 2.0]), Decay(jnp.asarray(scale / 3))
    unit = kx.Normal(scale, std=2 * scale)
    laws = [
        kx.Normal(pair, var=3 * pair),
        kx.Normal(pair, cov=scale * jnp.array([[2.0, 1.0], [1.0, 3.0]])),
        kx.Uniform(pair, 5 * pair),
        kx.Laplace(pair, 2 * scale),
        kx.StudentT(3 * scale, pair, 4 * scale),
        kx.Poisson(pair),
        kx.Mixture(pair, [unit, kx.Laplace(-scale, scale)]),
        kx.Wrapped(kx.Normal(pair, std=scale), channels=[1], period=360 * scale),
        numpyro.Normal(pair, 7 * scale),
        numpyro.Exponential(pair),
        distreqx.Logistic(pair, 3 * pair),
    ]
    noises = [
        kx.noise.AR(pair / 10, unit),
        kx.noise.FractionalGaussian(scale / 3, std=pair),
        kx.noise.GaussianProcess(decay, steps=4),
        kx.noise.KarhunenLoeve(decay, steps=4, order=2, coefficient=unit),
        kx.noise.Sampled(decay),
        kx.noise.Sum(kx.noise.AR([scale / 4], unit), kx.Laplace(scale, scale)),
        kx.noise.Dependent(decay),
        kx.noise.Reading(decay),
    ]
    return [
        *(kx.Model(law, decay, law, decay, law) for law in laws),
        *(kx.Model(unit, decay, unit, decay, noise) for noise in noises),
        kx.forget_memory(kx.Model(unit, decay, noises[0], decay, noises[5])),
        kx.systems.example_a(b=scale, q=2 * scale, r=3 * scale),
        kx.systems.example_b(length=scale, r=2 * scale),
        kx.systems.local_level(q=scale, r=2 * scale),
    ]
