"""Trace every method through every call, with the package's shape annotations checked: python -m tests.shapes

The checks must be in place before the package is imported, and they slow every trace. So this has a process of its own.
"""

import typing
from unittest import mock

import jaxtyping
from beartype import beartype


def _names_an_array(annotation):
    if isinstance(annotation, type) and issubclass(annotation, jaxtyping.AbstractArray):
        return True
    return any(_names_an_array(part) for part in typing.get_args(annotation))


def arrays_only(function):
    """Other arguments are left to the package, which has messages of its own for them."""
    if function.__qualname__ in ("Estimate.__init__", "SetEstimate.__init__"):  # JAX calls these with placeholders
        return function
    function.__annotations__ = {name: hint for name, hint in function.__annotations__.items() if _names_an_array(hint)}
    return beartype(function) if function.__annotations__ else function


def trace_everything():
    import jax
    import jax.numpy as jnp
    import pytest

    import kcqf_jax as kx
    from kcqf_jax import noise
    from kcqf_jax.kcqf.quotient import integrate

    with pytest.raises(jaxtyping.TypeCheckError, match="states"):  # or nothing below would be checked
        integrate(jnp.zeros((2, 5)), jnp.zeros((3, 1)))

    # Every size differs from every other, so that no two axes can be mistaken.
    key, ys, state, channels = jax.random.key(0), jnp.ones((4, 7, 2)), jnp.zeros(3), jnp.zeros(2)
    unit, heavy = kx.Normal(state, std=1.0), kx.StudentT(4.0, channels, 1.0)

    def model(process, errors, read=lambda x, k, u: x[:2]):
        return kx.Model(unit, lambda x, w, k, u: jnp.sin(x) + w, process, read, errors)

    def kernel(i, j):
        return jnp.exp(-jnp.abs(i - j)) * jnp.eye(3)

    white = model(unit, kx.Normal(channels, cov=jnp.eye(2)))
    whole_paths = noise.Sum(noise.GaussianProcess(kernel, steps=7), noise.KarhunenLoeve(kernel, steps=7, order=5))
    long_memory = noise.Sum(
        noise.PowerLaw(1.0, std=channels + 1, span=9), noise.FractionalGaussian(0.7, std=channels + 1)
    )
    others = [
        model(noise.AR([0.5], unit), noise.Sum(noise.Bias(channels + 1), heavy)),
        model(whole_paths, long_memory),
        model(kx.Uniform(state, 1.0), kx.Wrapped(kx.Mixture([1, 2], [heavy, kx.Laplace(channels, 1.0)]))),
        model(unit, noise.Reading(lambda p, k, u: kx.Poisson(jnp.exp(p["a"][:2]))), lambda x, k, u: {"a": x}),
        model(unit, lambda predicted, k, u: kx.Normal(var=1 + predicted**2)),
    ]
    methods = [kx.KCQF(64, 5, gradient_steps=2), kx.CellKCQF(64, 6), kx.UKF(n_keys=2), kx.ParticleFilter(64, n_keys=2)]

    def gradient(method, model):
        return jax.grad(lambda model: kx.log_likelihood(method, model, ys, key=key, batched=True).sum())(model)

    def every_call():
        unknown = kx.Model(**vars(others[0]) | {"initial": kx.Diffuse(3)})
        seasonal = kx.systems.structural(
            {"a": kx.parts.Trend(1, 1), "b": kx.parts.Seasonal(9, 1, 3)}, kx.Normal(std=1.0)
        )
        turning = kx.Model(kx.RandomRotation([1, 0, 0, 0], std=1), lambda x, w, k, u: x, unit, white.measurement, heavy)
        for method, own, readings in [(kx.UKF(), unknown, ys[0]), (kx.EKF(), seasonal, ys[0, :, 0])]:
            kx.smooth(method, own, readings)
            kx.forecast(method, own, readings, steps=2, readings=True)
        for method in (kx.UKF(), kx.ParticleFilter(64), kx.KCQF(64)):
            kx.run(method, turning, ys[0], key=key)
        for method in [*methods, kx.KCQF(64, "all", keep_samples=True), kx.EKF()]:
            kx.run_batch(method, white, ys, key=key)
            kx.step(method, white, kx.start(method, white, key=key), ys[0, 0])
            kx.smooth(method, white, ys[0], key=key)
            kx.sample_paths(method, white, ys[0], n_paths=9, key=key)
            gradient(method.for_training(), white)
            if method.shares_samples:
                kx.prepare(method, white, steps=7, key=key)(ys[0])
        for method in (kx.KCQF(64, "auto", per_component=True), kx.KCQF(64, lags=[0, 1]), kx.PGM(64, unscented=True)):
            kx.forecast(method, white, ys[0], steps=2, key=key)
        for other in others:
            kx.simulate(other, 7, key=key)
            for method in [*methods, kx.PGM(64, n_keys=2)]:
                kx.diagnose(method, other, ys[0], key=key)
        reflected = model(
            unit, noise.Sum(noise.Switching([[0.9, 0.1], [0.2, 0.8]], [heavy, heavy], size=2), long_memory)
        )
        shaped = kx.EKF(2, update="density"), kx.ParticleFilter(64, n_keys=2, gaussian=[1])
        for method in (*shaped, kx.ParticleFilter(64, n_keys=2, proposal="linearised", jitter=0.3)):
            for other in (reflected, *others[2:]):
                kx.diagnose(method, other, ys[0], key=key)
            kx.smooth(method, reflected, ys[0], key=key)
            kx.forecast(method, reflected, ys[0], steps=2, key=key, readings=True)
            gradient(method, reflected)
        kx.smooth(kx.Iterated(shaped[0]), reflected, ys[:2], batched=True)
        kx.run(kx.Iterated(kx.CKF()), white, ys[0])
        within, drifting = kx.Bounded(state - 1, 1.0), kx.Bounded(channels - 1, 1.0, change=0.1)
        for method in (kx.ZonotopeFilter(9, 3), kx.BoxFilter(40)):
            kx.run(method, kx.Model(within, white.transition, within, white.measurement, drifting), ys[0])
        kx.smooth(kx.ParticleFilter(64, proposal="smoothed"), others[0], ys[0], key=key)
        for method in (kx.EnKF(9, n_keys=2), kx.EnKF(9, distance=lambda i, j: abs(i - j), radius=1, keep_cov=False)):
            for other in (white, others[0], others[3]):
                kx.smooth(method, other, ys[0], key=key)
                kx.forecast(method, other, ys[0], steps=2, key=key, readings=True)
        kx.run_batch(kx.KCQF(64, 2, per_component=True, keep_cov=False), white, ys, key=key)
        scored = model(kx.Mixture([1, 1], [unit, unit]), noise.LogDensity(lambda p, y, k, u: -jnp.sum((y - p[0]) ** 2)))
        for method in methods[:2] + methods[3:]:
            kx.metrics.negative_log_density(kx.smooth(method, scored, ys[0], key=key), jnp.zeros((7, len(unit.mean))))
            kx.advance(method, scored, kx.start(method, scored, key=key, runs=len(ys)), ys)
            gradient(method, scored)
        for options in ({"prior": kx.Uniform(0.0, 9.0)}, {"gradient": False}):
            kx.fit(kx.EKF(), lambda r: kx.systems.local_level(r=r), 1.0, ys[0, :, 0], **options)

    def for_accelerators():
        for method in [*methods, kx.KCQF(64, 5), kx.EKF()]:
            kx.run_batch(method, white, ys, key=key)
            gradient(method, white)
        kx.smooth(kx.UKF(parallel=True), others[0], ys[0])

    jax.eval_shape(every_call)
    jax.clear_caches()
    with mock.patch("jax.default_backend", return_value="gpu"):
        jax.eval_shape(for_accelerators)


if __name__ == "__main__":
    jaxtyping.install_import_hook("kcqf_jax", "__main__.arrays_only")
    trace_everything()
