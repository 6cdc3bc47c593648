"""The benchmark's systems, for the peers. `xp` is NumPy or jax.numpy."""

import numpy as np

TIME_STEP = 0.1


def drift(x, k, xp):
    return x / 2 + 25 * x / (1 + x**2) + 8 * xp.cos(1.2 * k)


def ar2():
    """Yule-Walker on example B's covariance plus a nugget: the coefficients, the innovation's standard
    deviation, and a root of the covariance of two consecutive values."""
    cov = 10 * np.exp(-((np.arange(3) / 15) ** 2)) + [0.003, 0, 0]
    pair = np.array([[cov[0], cov[1]], [cov[1], cov[0]]])
    coefficients = np.linalg.solve(pair, cov[1:])
    return coefficients.tolist(), float(np.sqrt(cov[0] - coefficients @ cov[1:])), np.linalg.cholesky(pair)


def particle_model(example, xp):
    """The state's size, x_0 from that many normal draws, and the next state from one more.

    On example B the state is (x, w, the w before), with AR(2) noise. Components lie along the last axis.
    """
    if example == "a":
        return 1, lambda z: 2**0.5 * z, lambda s, z, k: drift(s, k, xp) + 10**0.5 * z
    (a1, a2), std, root = ar2()

    def advance(s, z, k):
        w = a1 * s[..., 1:2] + a2 * s[..., 2:] + std * z
        return xp.concatenate([drift(s[..., :1], k, xp) + w, w, s[..., 1:2]], -1)

    return 3, lambda z: xp.concatenate([2**0.5 * z[..., :1], z[..., 1:] @ xp.asarray(root.T)], -1), advance


def log_density(y, s):
    return -0.5 * (y - s[..., 0] ** 2 / 20) ** 2 - 0.9189385


def swing(x, xp):
    """Two pendulums on a spring: angles, then rates. The Gaussian filters' system."""
    pull = x[1] - x[0]
    return x + TIME_STEP * xp.array([x[2], x[3], pull - xp.sin(x[0]) - x[2] / 5, -pull - xp.sin(x[1]) - x[3] / 5])


def swing_reading(x, xp):
    return xp.sin(x[:2])


SWING_VARIANCES = {"initial": 0.1, "process": 0.001, "measurement": 0.01}


def swing_model():
    import jax.numpy as jnp  # here, because not every peer has them

    import kcqf_jax as kx

    initial, process, measurement = SWING_VARIANCES.values()
    return kx.Model(
        kx.Normal(jnp.zeros(4), var=initial),
        lambda x, w, k, u: swing(x, jnp) + w,
        kx.Normal(jnp.zeros(4), var=process),
        lambda x, k, u: swing_reading(x, jnp),
        kx.Normal(jnp.zeros(2), var=measurement),
    )


PENDULUM = {"stiffness": 4.0, "friction": 0.3, "diffusion": 0.5, "error": 0.1}


def pendulum(x, p, xp):
    return xp.stack([x[1], -p["stiffness"] * xp.sin(x[0]) - p["friction"] * x[1]])
