"""What `ok` is worth, on random nonlinear problems beside a grid filter: python -m benchmarks.flags [SEED]

It rewrites the table of docs/checking.md. Work on a check with a seed of your own, which leaves the table alone, so
that the table's problems stay ones that nothing was tuned on.
"""

import sys
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft, stats

import kcqf_jax as kx

from .headline import renew_headline
from .pages import fill, table

TABLES_SEED, PROBLEMS_OF_A_KIND, STEPS, KEYS = 2026, 52, 40, 3
GRID, SPACING = np.linspace(-48, 48, 2**15, endpoint=False, retstep=True)
METHODS = {
    "`ParticleFilter(2000)`": kx.ParticleFilter(2000),
    "`CellKCQF(8192, 64)`": kx.CellKCQF(8192, 64),
    f"`KCQF(4096, {KEYS})`, given the readings it uses": kx.KCQF(4096, KEYS),
    "`PGM(1000)`": kx.PGM(1000),
    "`UKF()`": kx.UKF(),
    "`EKF()`": kx.EKF(),
}
# For each kind of sensor: the range of its scale, its law, and that law's density at a scale of 1.
SENSORS = {
    "sharp": ((0.02, 0.1), lambda s: kx.Normal(std=s), stats.norm.pdf),
    "Laplace": ((0.2, 1.5), lambda s: kx.Laplace(0.0, s), lambda v: np.exp(-abs(v)) / 2),
    "Student-t": ((0.1, 1.5), lambda s: kx.StudentT(2.5, 0.0, s), lambda v: (1 + v**2 / 2.5) ** -1.75),
    "skewed outliers": (
        (0.1, 1.0),
        lambda s: kx.Mixture([0.85, 0.15], [kx.Normal(std=s), kx.Normal(8 * s, std=6 * s)]),
        lambda v: 0.85 * np.exp(-(v**2) / 2) + 0.15 / 6 * np.exp(-(((v - 8) / 6) ** 2) / 2),
    ),
}


class Problem(NamedTuple):
    kept: float
    wave: float
    wells: float
    step: float  # the scale of the process noise, which is Laplace's
    prior: float
    bend: float
    saturation: float
    scale: float

    @staticmethod
    def draw(random, scales):
        ranges = (0.5, 0.95), (-1, 1), (0, 2), (0.15, 0.8), (0.5, 4), (-0.15, 0.15), (0, 1)
        return Problem(*(random.uniform(*limits) for limits in ranges), np.exp(random.uniform(*np.log(scales))))

    def drift(self, x, xp):
        return self.kept * x + self.wave * xp.sin(x) + self.wells * x / (1 + x**2)

    def read(self, x, xp):
        return x + self.bend * x**2 - self.saturation * (x - 3 * xp.tanh(x / 3))

    def model(self, law):
        return kx.Model(
            kx.Normal(std=self.prior),
            lambda x, w, k, u: self.drift(x, jnp) + w,
            kx.Laplace(0.0, self.step),
            lambda x, k, u: self.read(x, jnp),
            law(self.scale),
        )


def exact(problem, density, ys):
    """Each row's mean and standard deviation: given all readings so far, and given the last few."""
    place = np.clip((problem.drift(GRID, np) - GRID[0]) / SPACING, 0, len(GRID) - 2)
    lower, share = place.astype(int), place % 1
    kernel = fft.rfft(fft.ifftshift(np.exp(-abs(GRID) / problem.step)))
    predicted = problem.read(GRID, np)

    def moved(belief):
        landed = sum(np.bincount(lower + i, belief * part, len(GRID)) for i, part in enumerate((1 - share, share)))
        return np.maximum(fft.irfft(fft.rfft(landed) * kernel), 0)

    # The first belief has every reading, and the last has none.
    beliefs, moments = np.tile(stats.norm.pdf(GRID, 0, problem.prior), (KEYS + 1, 1)), []
    for y in ys:
        beliefs = np.array([moved(belief) for belief in beliefs])
        beliefs = np.vstack([beliefs * density((y - predicted) / problem.scale), beliefs[-1]])
        beliefs /= beliefs.sum(1, keepdims=True)
        means = beliefs[:2] @ GRID
        moments.append([means, np.sqrt(np.sum(beliefs[:2] * (GRID - means[:, None]) ** 2, 1))])
        beliefs = np.delete(beliefs, 1, 0)
    return np.transpose(moments, (2, 1, 0))


@partial(jax.jit, static_argnums=1)
def filtered(method, law, problems, ys, keys):
    def one(item):
        estimate = kx.run(method, item[0].model(law), item[1], key=item[2])
        return estimate.mean, estimate.status

    return jax.lax.map(one, (problems, ys, keys))


def errors_and_statuses(seed):
    """For each method, each step's distance from the exact mean in exact standard deviations, and its status."""
    random, found = np.random.default_rng(seed), {name: [] for name in METHODS}
    for number, (scales, law, density) in enumerate(SENSORS.values()):
        problems = [Problem.draw(random, scales) for _ in range(PROBLEMS_OF_A_KIND)]
        stacked = Problem(*jnp.array(problems).T)
        keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), number), len(problems))
        simulate = jax.vmap(lambda problem, key, law=law: kx.simulate(problem.model(law), STEPS, key=key).measurements)
        ys = simulate(stacked, keys)
        answers = np.array(
            [exact(problem, density, np.array(y, float)) for problem, y in zip(problems, ys, strict=True)]
        )
        for name, method in METHODS.items():
            mean, std = answers[:, int(method.forgets_readings)].swapaxes(0, 1)
            ours, status = map(np.asarray, filtered(method, law, stacked, ys, keys))
            found[name].append([np.abs(ours - mean) / std, status])
    return {name: np.concatenate(parts, 1) for name, parts in found.items()}


def shares(errors, status):
    healthy = (errors < 0.5).all(1)
    found = ((status == 0) & ~(errors <= 1)).mean(), ((status != 0) & (errors < 0.2)).mean(), (status != 0).mean()
    false_alarms = f"{(status[healthy] != 0).mean():.2%} of {healthy.sum()} runs" if healthy.any() else ""
    return [*(f"{share:.2%}" for share in found), false_alarms]


if __name__ == "__main__":
    results = errors_and_statuses(int(sys.argv[1]) if sys.argv[1:] else TABLES_SEED)
    header = ["Method", "`ok`, but over 1 off", "Flagged, but within 0.2", "Flagged", "Flagged in healthy runs"]
    text = table([[name, *shares(*result)] for name, result in results.items()], header)
    if sys.argv[1:]:
        print(text)
    else:
        fill("checking.md", "flags", text)
        renew_headline()
