"""Each method against a dense float64 answer, on random linear Gaussian problems: every step is right or flagged.

The problems share their shapes, so each method compiles once for each precision.
"""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import kcqf_jax as kx

from .linear import KEY

STEPS, KINDS = 6, ["plain", "offset", "diffuse", "singular", "nearly singular", "sharp", "offset sensor"]
WELL_POSED = ("plain", "singular", "nearly singular")


def move(matrix, mixing, origin, x, w, k, u):
    return origin + matrix @ (x - origin) + mixing @ w


def read(matrix, origin, zero, x, k, u):
    return zero + matrix @ (x - origin)


def rounded(values):
    return np.asarray(values, np.float32).astype(float)


class Problem:
    """Two states and two channels, each in units of its own between 1e-6 and 1e6."""

    def __init__(self, kind, seed):
        random = np.random.default_rng([KINDS.index(kind), seed])
        unit, scale = 10 ** random.uniform(-6, 6, (2, 2))
        turn = random.normal(size=(2, 2))
        self.matrix = rounded(unit[:, None] * random.uniform(0.3, 0.9) * turn / np.linalg.norm(turn, 2) / unit)
        self.sensor = rounded(scale[:, None] * random.normal(size=(2, 2)) / unit)
        thin = {"singular": 0, "nearly singular": 10 ** random.uniform(-6, -3)}.get(kind, 1)
        self.mixing = rounded(unit[:, None] * random.normal(size=(2, 2)) * [1, thin])
        self.origin = rounded(unit * 10 ** random.uniform(0, 8, 2) * (kind == "offset"))
        self.prior = rounded(unit * {"diffuse": 10 ** random.uniform(2, 5), "singular": np.array([1, 0])}.get(kind, 1))
        self.error = rounded(scale * random.uniform(1, 2, 2) * (10 ** random.uniform(-5, -1) if kind == "sharp" else 1))
        # Each state and reading as a combination of independent standard normals.
        state, units = np.eye(2, 2 + 4 * STEPS) * self.prior[:, None], np.eye(2 + 4 * STEPS)
        self.states, readings = [], []
        for row in range(STEPS):
            state = self.matrix @ state + self.mixing @ units[2 + 4 * row : 4 + 4 * row]
            self.states.append(state)
            readings.append(self.sensor @ state + self.error[:, None] * units[4 + 4 * row : 6 + 4 * row])
        self.states, self.readings = np.array(self.states, float), np.array(readings, float)
        causes = random.normal(size=2 + 4 * STEPS)
        causes[:2] *= np.minimum(unit / np.maximum(self.prior, 1e-300), 1)  # a diffuse prior is wider than the truth
        gaps = random.random((STEPS, 2)) < 0.25
        self.zero = rounded(self.error * 10 ** random.uniform(3, 7.3, 2) * (kind == "offset sensor"))
        self.ys = np.where(gaps, np.nan, rounded(self.zero + self.readings @ causes))

    def model(self):
        arrays = (jnp.asarray(values, float) for values in (self.matrix, self.mixing, self.origin, self.sensor))
        matrix, mixing, origin, sensor = arrays
        return kx.Model(
            kx.Normal(self.origin, std=self.prior),
            Partial(move, matrix, mixing, origin),
            kx.Normal(np.zeros(2), std=1.0),
            Partial(read, sensor, origin, jnp.asarray(self.zero, float)),
            kx.Normal(0.0, std=self.error),
        )

    def given(self, row, places):
        """The mean and the standard deviations, by QR, which does not square the condition number."""
        rows, channels = np.array([place for place in places if place[0] >= 0], int).reshape(-1, 2).T
        basis, root = np.linalg.qr(self.readings[rows, channels].T, mode="complete")
        known, whitened = len(rows), np.linalg.solve(root[: len(rows)].T, (self.ys - self.zero)[rows, channels])
        rotated = self.states[row] @ basis
        return self.origin + rotated[:, :known] @ whitened, np.linalg.norm(rotated[:, known:], axis=1)


CASES = {
    "EKF": (kx.run, kx.EKF()),
    "UKF": (kx.run, kx.UKF()),
    "EKF smoother": (kx.smooth, kx.EKF()),
    "CKF smoother": (kx.smooth, kx.CKF()),
    "KCQF": (kx.run, kx.KCQF(8192, 2)),
    "cells": (kx.run, kx.CellKCQF(8192, 128)),
    "particle": (kx.run, kx.ParticleFilter(8192)),
    "PGM": (kx.run, kx.PGM(4096, 1)),
}


def wrong_and_sound(name, double, kinds):
    """The `ok` rows that are wrong, and for each well-posed problem the rows that are `ok`."""
    driver, method = CASES[name]
    wrong, sound = [], []
    with jax.enable_x64() if double else contextlib.nullcontext():
        for kind, seed in ((kind, seed) for kind in kinds for seed in range(12)):
            problem = Problem(kind, seed)
            estimate = jax.device_get(driver(method, problem.model(), problem.ys, key=KEY))
            if kind in WELL_POSED or (double and estimate.ess is None):
                sound.append(estimate.status == 0)
            for row in np.flatnonzero(estimate.status == 0):
                places = np.argwhere(~np.isnan(problem.ys[: None if driver is kx.smooth else row + 1]))
                mean, std = problem.given(row, places if estimate.keys is None else estimate.keys[row])
                # A flag comes at a spread of 8 floats. Samples carry the error of the rows before, too.
                tolerance = 1e-4 if double else 0.3 if kind == "offset" else 0.03
                if estimate.ess is not None:
                    # A flagged row excuses nothing: the rows after it must be flagged, or right.
                    fewest = estimate.ess[: row + 1][estimate.status[: row + 1] == 0].min()
                    tolerance += min(5 / np.sqrt(fewest), 1.5)
                tolerance += 0.4 * (name == "cells")  # a sum of Gaussians has ripples, which move a narrow posterior
                ours = np.array([estimate.mean[row], np.sqrt(np.diag(estimate.cov[row]))], float)
                if (np.abs(ours - [mean, std]) > tolerance * std).any():
                    wrong.append((kind, seed, int(row), float((np.abs(ours - [mean, std]) / std).max().round(3))))
    return wrong, sound


@pytest.mark.long_except("EKF-False")
@pytest.mark.optimised
@pytest.mark.parametrize(
    "name, double",
    [*((name, False) for name in CASES), *((name, True) for name in ("UKF", "EKF smoother", "particle"))],
)
def test_right_or_flagged_and_well_posed_problems_are_not_flagged(name, double):
    wrong, sound = wrong_and_sound(name, double, KINDS)
    assert not wrong
    assert np.mean(sound) > (0.9 if name == "cells" else 0.995)
