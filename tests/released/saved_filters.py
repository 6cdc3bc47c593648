"""Online states and prepared filters of every form, small enough to keep as files.

Run with a released checkout first on the path, this writes that release's files, and what it then made of the
remaining readings: python tests/released/saved_filters.py FORMAT
"""

import sys
import warnings
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import kcqf_jax as kx

KEY, SAVED_AFTER = jax.random.key(7), 5
# The wild reading leaves an alarm in the saved state, which the steps after it must still report.
READINGS = np.array([[0.3, 1], [np.nan, -0.5], [1.2, 0.1], [0.4, np.nan], [9, 0.6], [0.2, 1], [np.nan, 0], [-1, 0.4]])
INPUTS = np.linspace(0.5, 1.5, len(READINGS), dtype=np.float32)


def move(x, w, k, u):
    return 0.8 * jnp.sin(x[::-1]) + u * w


def read(x, k, u):
    return x


def scaled_noise(predicted, k, u):
    return kx.Normal(0.0, var=u + predicted**2 / 10)


UNIT = kx.Normal(jnp.zeros(2), std=1.0)
WHITE = kx.Model(UNIT, move, UNIT, read, UNIT)
SCALED = kx.Model(UNIT, move, kx.Laplace(jnp.zeros(2), 0.5), read, scaled_noise)
MEMORY = kx.Model(UNIT, move, kx.noise.AR([0.5, 0.2], UNIT), read, kx.noise.Sum(kx.noise.AR([0.6], UNIT), UNIT))

STATES = {
    "ekf": (kx.EKF(), WHITE),
    "ukf_memory": (kx.UKF(), MEMORY),
    "particle": (kx.ParticleFilter(48), SCALED),
    "particle_memory": (kx.ParticleFilter(48), MEMORY),
    "pgm_memory": (kx.PGM(48, 1), MEMORY),
    "kcqf": (kx.KCQF(48, 2, gradient_steps=2), SCALED),
    "kcqf_all": (kx.KCQF(48, "all"), WHITE),
    "kcqf_auto": (kx.KCQF(4100, "auto", 1), WHITE),
    "cells": (kx.CellKCQF(48, 4), WHITE),
    "cells_memory": (kx.CellKCQF(48, 4), MEMORY),
}
PREPARED = {
    "prepared_kcqf": (kx.KCQF(48, 2), MEMORY),
    "prepared_cells": (kx.CellKCQF(48, 4), WHITE),
    "prepared_cells_scaled": (kx.CellKCQF(48, 4), SCALED),
}


def read_many(x, k, u):
    return jnp.tile(x, 9)


# Filters for many channels have other arrays now, so `kx.load` must convert these.
MANY = kx.Model(UNIT, move, UNIT, read_many, kx.Normal(jnp.zeros(18), std=3.0))
CONVERTED = {"kcqf_many": (kx.KCQF(48, 18), MANY), "prepared_cells_many": (kx.CellKCQF(48, 4), MANY)}
SMOOTH = kx.Model(UNIT, move, UNIT, read, kx.noise.AR([0.6], UNIT))
STATES |= {"kcqf_many": CONVERTED["kcqf_many"], "cells_many": CONVERTED["prepared_cells_many"]}
PREPARED |= {"prepared_cells_many": CONVERTED["prepared_cells_many"], "prepared_cells_ar": (kx.CellKCQF(48, 4), SMOOTH)}

# Trajectories that make discrete choices carry one more array now.
JUMPS = kx.Model(UNIT, move, kx.Mixture([0.8, 0.2], [UNIT, kx.Normal(jnp.ones(2), std=2.0)]), read, UNIT)
CHOOSING = {"kcqf_jumps": (kx.KCQF(48, 2), JUMPS), "cells_jumps": (kx.CellKCQF(48, 4), JUMPS)}
STATES, CONVERTED = STATES | CHOOSING, CONVERTED | CHOOSING
FORMATS = {2: [*STATES, *PREPARED]}


def read_by_name(x, k, u):
    return {"a": x[0], "b": x[1]}


def own_law(predicted, k, u):
    return kx.StudentT(4.0, predicted, 1 + predicted**2 / 10)


def closeness(predicted, y, k, u):
    return -jnp.nansum(jnp.abs(y - predicted))


def kernel(i, j):
    return jnp.exp(-jnp.abs(i - j) / 3.0) * jnp.eye(2)


def apart(i, j):
    return jnp.abs(i - j)


def read_with(noise, measurement=read, process=UNIT):
    return kx.Model(UNIT, move, process, measurement, noise)


HEAVY, SUM = kx.Laplace(jnp.zeros(2), 0.7), kx.noise.Sum
SWITCHING = kx.noise.Switching([[0.9, 0.1], [0.3, 0.7]], [kx.Normal(std=0.7), kx.Normal(1.0, std=4.0)], size=2)
LASTING = SUM(kx.noise.PowerLaw(1.0, std=jnp.full(2, 0.3)), kx.noise.Bias(jnp.full(2, 0.5)))
NAMED = read_with({"a": kx.noise.AR([0.6], kx.Normal(std=1.0)), "b": kx.Laplace(0.0, 1.0)}, read_by_name)
OWN_LAW, SWITCHED = read_with(kx.noise.Reading(own_law)), read_with(SWITCHING, process=SWITCHING)
NEWER_STATES = {
    "enkf": (kx.EnKF(12), SCALED),
    "enkf_local": (kx.EnKF(12, distance=apart, radius=1.0), MEMORY),
    "enkf_named": (kx.EnKF(12), NAMED),
    "density": (kx.EKF(update="density"), read_with(SUM(LASTING, HEAVY))),
    "density_switching": (kx.UKF(update="density"), SWITCHED),
    "density_own_law": (kx.EKF(update="density"), OWN_LAW),
    "ekf_keys": (kx.EKF(2), read_with(kx.noise.GaussianProcess(kernel, steps=8))),
    "marginalised": (kx.ParticleFilter(48, gaussian=[0]), read_with(SUM(SWITCHING, LASTING), process=SWITCHING)),
    "guided": (kx.ParticleFilter(48, proposal="linearised"), read_with(LASTING, process=SWITCHING)),
    "particle_switching": (kx.ParticleFilter(48), read_with(SUM(SWITCHING, kx.noise.AR([0.6], UNIT)))),
    "particle_named": (kx.ParticleFilter(48), NAMED),
    "particle_heavy_ar": (kx.ParticleFilter(48), read_with(kx.noise.AR([0.6], HEAVY))),
    "particle_keys": (kx.ParticleFilter(48, n_keys=2), read_with(SUM(LASTING, HEAVY))),
    "kcqf_switching": (kx.KCQF(48, 2), SWITCHED),
    "kcqf_log_density": (kx.KCQF(48, 2), read_with(kx.noise.LogDensity(closeness))),
    "cells_drawn": (kx.CellKCQF(48, 4), read_with(SUM(LASTING, HEAVY))),
}
NEWER_PREPARED = {
    "prepared_kcqf_own_law": (kx.KCQF(48, 2), OWN_LAW),
    "prepared_cells_named": (kx.CellKCQF(48, 4), NAMED),
}
STATES, PREPARED, FORMATS[3] = STATES | NEWER_STATES, PREPARED | NEWER_PREPARED, [*NEWER_STATES, *NEWER_PREPARED]


def folder_of(name):
    return Path(__file__).parent / f"format_{2 if name in FORMATS[2] else 3}"


def readings_for(name):
    return np.tile(np.nan_to_num(READINGS), 9) if name.endswith("many") else READINGS


def start(name, key=KEY):
    return kx.start(*STATES[name], key=key, u=INPUTS[0])


def prepare(name, key=KEY):
    return kx.prepare(*PREPARED[name], steps=len(READINGS), key=key, inputs=INPUTS)


def step_through(name, state, rows, method=None):
    estimates = []
    for y, u in zip(readings_for(name)[rows], INPUTS[rows], strict=True):
        state, estimate = kx.step(method or STATES[name][0], STATES[name][1], state, y, u)
        estimates.append(estimate)
    return state, jax.tree.map(lambda *leaves: np.stack(leaves), *estimates)


def save_all(names):
    results, folder = {}, folder_of(names[0])
    for name in filter(STATES.get, names):
        state, _ = step_through(name, start(name), slice(SAVED_AFTER))
        eqx.tree_serialise_leaves(folder / f"{name}.eqx", state)
        results[name] = step_through(name, state, slice(SAVED_AFTER, None))[1]
    for name in filter(PREPARED.get, names):
        eqx.tree_serialise_leaves(folder / f"{name}.eqx", prepared := prepare(name))
        results[name] = prepared(readings_for(name))
    fields = ("mean", "cov", "status")
    np.savez(folder / "results.npz", **{f"{name} {f}": getattr(results[name], f) for name in results for f in fields})


if __name__ == "__main__":
    warnings.simplefilter("ignore", kx.FilterWarning)
    save_all(FORMATS[int(sys.argv[1])])
