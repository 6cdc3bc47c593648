"""Problems with bounded noise, and how wide their exact sets are, by linear programs or by feasible samples."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog

import kcqf_jax as kx

from .contenders.equations import drift

TRACKER = np.eye(4) + 0.1 * np.eye(4, k=2)  # two positions, and then their speeds
CORA = np.array([0.490, 0.490, 15.92, 0.633, 0.421, 7.54])  # FRad-A's widths at the tanks' last row, from CORA's tests


def within(radius, size=None, **options):
    return kx.Bounded(-radius, radius if size is None else np.full(size, radius), **options)


def grow(x, w, k, u, xp=jnp):
    return drift(x, k, xp) + w


def squared(x, k, u):
    return x**2 / 20


def example_a():
    return kx.Model(within(2.0), grow, within(3.0), squared, within(1.0))


def breed(x, w, k, u, xp=jnp):
    eaten = x[0] * x[1] / (4 + x[0])
    return xp.stack([3 * x[0] - x[0] ** 2 / 7 - 4 * eaten, -2 * x[1] + 3 * eaten]) + w


def count(x, k, u, xp=jnp):
    return xp.stack([x[0], x[1] - x[0]])


def two_species():
    return kx.Model(kx.Bounded([0.7, 0.55], [0.9, 0.75]), breed, within(0.1, 2), count, within(0.4, 2))


def fly(x, w, k, u):
    return jnp.asarray(TRACKER, float) @ x + w


def positions(x, k, u):
    return x[:2]


def tracker():
    return kx.Model(within(1.0, 4), fly, within(0.05, 4), positions, within(0.5, 2))


def drain(x, w, k, u):
    s, c = jnp.sqrt(x), (2 * 9.81) ** 0.5
    a = 0.015 * c
    flows = [u[0] - a * s[0], c * (s[0] - s[1]), a * (s[1] - s[2]), a * (s[2] - s[3] + u[1]), a * (s[3] - s[4] + u[2])]
    return x + jnp.stack([*flows, a * (s[4] - s[5])]) / 2 + w


def gauges(x, k, u):
    return x[np.array([1, 3, 4])]


def tanks(table):
    """The model, the readings and the inputs, from CORA's rows. A row's inputs drive the move away from it."""
    start = kx.Bounded(np.full(6, 16.0), 24.0)
    model = kx.Model(start, drain, within(0.001, 6), gauges, within(0.2, 3), initial_is_measured=True)
    return model, table[:, 3:], np.roll(table[:, :3], 1, 0)


def widths_of_samples(model, ys, samples=200_000, seed=0):
    """The spread of states that fit every reading so far. It is a floor for the exact set's width."""
    random, move, read = np.random.default_rng(seed), model.transition.func, model.measurement.func
    start, process, errors = model.initial, model.process_noise.distribution, model.measurement_noise.distribution

    def draws(law):
        lower, upper = (np.asarray(end)[..., None] for end in (law.lower, law.upper))
        return lower + (upper - lower) * np.clip(random.uniform(-0.5, 1.5, (*law.shape, samples)), 0, 1)

    states, widths = draws(start), []
    for k, y in enumerate(np.asarray(ys, float)):
        states = move(states, draws(process), k, None, np)
        predicted = read(states, k, None, np) if start.shape else read(states, k, None)
        states = states[..., np.atleast_2d(np.abs(y[..., None] - predicted) <= np.max(errors.upper).item()).all(0)]
        widths.append(np.ptp(states, axis=-1))
        # Picks that favour the edges keep those from wearing away.
        order = np.argsort(np.atleast_2d(states), -1)[
            random.integers(start.size, size=samples),
            (random.beta(0.3, 0.3, samples) * (states.shape[-1] - 1)).round().astype(int),
        ]
        states = states[..., order]
    return np.array(widths)


def bounds_by_programs(ys, rows):
    """The tracker's exact bounds at those rows, with the axes (rows, 2, 4). Its two axes are independent and alike."""
    found, move = np.zeros((len(rows), 2, 4)), TRACKER[::2, ::2]
    for place, row in enumerate(rows):
        state, read = np.eye(2, 2 * row + 4), []  # as functions of the start and of every noise
        for k in range(row + 1):
            state = move @ state + 0.05 * np.eye(2, 2 * row + 4, 2 * k + 2)
            read.append(state[0])
        for axis, side, part in np.ndindex(2, 2, 2):
            y, sign = np.asarray(ys, float)[: row + 1, axis], 1 - 2 * side
            result = linprog(sign * state[part], np.r_[read, -np.array(read)], np.r_[0.5 + y, 0.5 - y], bounds=(-1, 1))
            found[place, side, 2 * part + axis] = sign * result.fun
    return found


def random_model(p):
    """Two states, with a kink, a jump, an angle and a drifting error. `origin` tests the rounding."""

    def move(x, w, k, u):
        z = x - p["origin"]
        bent = (
            p["wave"] * jnp.sin(z[::-1])
            + p["wells"] * z / (1 + z**2)
            + p["jump"] * jnp.where(z > 0.3, 1, -jnp.abs(z) / 9)
        )
        return p["origin"] + p["turn"] @ z + bent + jnp.cos(0.7 * k) * p["push"] + w

    def read(x, k, u):
        z = x - p["origin"]
        return jnp.stack([x[0] + p["bend"] * z[1] ** 2, jnp.arctan2(z[1], z[0] + 3)])

    start, steps = kx.Bounded(p["origin"] - 2, p["origin"] + 2), kx.Bounded(-p["step"], p["step"])
    errors = [
        kx.Bounded(-p["error"][0], p["error"][0], change=p["error"][0] / 4),
        kx.Bounded(-p["error"][1], p["error"][1]),
    ]
    return kx.Model(start, move, steps, read, errors)


def on_random_problems(method, count, steps=500):
    """For each: how many steps are outside, impossible and unbounded, and a mean width over its sensor's."""
    random = np.random.default_rng(0)
    curved = random.uniform(size=(count, 1)) ** 2 * (random.random((count, 1)) < 0.8)
    params = {
        "turn": random.uniform(0.3, 0.9, (count, 1, 1)) * np.linalg.qr(random.normal(size=(count, 2, 2)))[0],
        "origin": random.normal(size=(count, 2)) * 10.0 ** random.choice([-9, 0, 3], (count, 1)),
        "bend": 0.3 * curved[:, 0] * random.normal(size=count),
        **{name: 0.5 * curved * random.normal(size=(count, 2)) for name in ("wave", "wells", "jump", "push")},
        **{name: 10 ** random.uniform(-4, -0.5, (count, 2)) for name in ("step", "error")},
    }

    def outcome(p, key):
        truth = kx.simulate(random_model(p), steps, key=key, at_bounds=0.5)
        found = kx.run(method, random_model(p), truth.measurements)
        inside = (found.lower <= truth.states) & (truth.states <= found.upper)
        flagged = [jnp.sum(found.status & int(bit) != 0) for bit in (kx.Status.IMPOSSIBLE, kx.Status.UNBOUNDED)]
        return (~inside.all(1)).sum(), *flagged, found.width[:, 0].mean() / (2 * p["error"][0])

    each = jax.tree.map(jnp.float32, params), jax.random.split(jax.random.key(0), count)
    return jax.lax.map(lambda own: outcome(*own), each, batch_size=100)
