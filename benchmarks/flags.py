"""What `ok` is worth, on random nonlinear problems beside exact filters: python -m benchmarks.flags [SEED]

It rewrites the tables of docs/checking.md. Work on a check with a seed of your own, which leaves them alone, so
that the tables' problems stay ones that nothing was tuned on.
"""

import sys
from collections import defaultdict
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft, stats

import kcqf_jax as kx

from . import several_states
from .headline import renew_headline
from .pages import fill, table

TABLES_SEED, PROBLEMS_OF_A_KIND, PROBLEMS_OF_A_SIZE, STEPS, KEYS = 2026, 52, 32, 40, 3
GRID, SPACING = np.linspace(-48, 48, 2**15, endpoint=False, retstep=True)
METHODS = {
    "`ParticleFilter(2000)`": kx.ParticleFilter(2000),
    "`CellKCQF(8192, 64)`": kx.CellKCQF(8192, 64),
    f"`KCQF(4096, {KEYS})`": kx.KCQF(4096, KEYS),
    "`EnKF(200)`": kx.EnKF(200),
    "`PGM(1000)`": kx.PGM(1000),
    "`UKF()`": kx.UKF(),
    "`EKF()`": kx.EKF(),
    "`Iterated(UKF())`": kx.Iterated(kx.UKF()),
    "`Iterated(EKF())`": kx.Iterated(kx.EKF()),
}
FOR_OTHER_LAWS = {
    '`EKF(update="density")`': kx.EKF(update="density"),
    '`Iterated(EKF(update="density"))`': kx.Iterated(kx.EKF(update="density")),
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


def with_readings(problems, law, key):
    """The problems as one pytree, a run of each, and its seed."""
    stacked, keys = jax.tree.map(lambda *each: jnp.array(each), *problems), jax.random.split(key, len(problems))
    simulate = jax.vmap(lambda problem, key: kx.simulate(problem.model(law), STEPS, key=key).measurements)
    return stacked, simulate(stacked, keys), keys


def on_one_state(seed):
    """For each method, each step's distance from the exact mean in exact standard deviations, and its status."""
    random, found = np.random.default_rng(seed), defaultdict(list)
    for number, (scales, law, density) in enumerate(SENSORS.values()):
        problems = [Problem.draw(random, scales) for _ in range(PROBLEMS_OF_A_KIND)]
        runs = with_readings(problems, law, jax.random.fold_in(jax.random.key(seed), number))
        answers = [exact(problem, density, np.array(y, float)) for problem, y in zip(problems, runs[1], strict=True)]
        (mean, std), (mean_of_keys, std_of_keys) = np.moveaxis(answers, 0, 2)
        for name, method in (METHODS | FOR_OTHER_LAWS).items():
            ours, status = map(np.asarray, filtered(method, law, *runs))
            found[name].append([np.abs(ours - mean) / std, status])
            if method.forgets_readings:
                found[f"{name}, against its keys alone"].append([np.abs(ours - mean_of_keys) / std_of_keys, status])
    return {name: np.concatenate(parts, 1) for name, parts in found.items()}


def on_several_states(seed):
    """Likewise, for the component that is furthest off."""
    random, found, law = np.random.default_rng([seed, 1]), defaultdict(list), SENSORS["sharp"][1]
    for size in (2, 3, 4):
        problems = [several_states.Problem.draw(random, size) for _ in range(PROBLEMS_OF_A_SIZE)]
        runs = with_readings(problems, law, jax.random.fold_in(jax.random.key(seed), 10 + size))
        own_keys = jax.random.split(jax.random.key(seed + size), len(problems))
        mean, std = jax.lax.map(lambda run: several_states.exact(*run), (*runs[:2], own_keys))
        for name, method in METHODS.items():
            ours, status = filtered(method, law, *runs)
            found[name].append([(np.abs(ours - mean) / std).max(-1), status])
    return {name: np.concatenate(parts, 1) for name, parts in found.items()}


def shares(errors, status):
    healthy = (errors < 0.5).all(1)
    found = ((status == 0) & ~(errors <= 1)).mean(), ((status != 0) & (errors < 0.2)).mean(), (status != 0).mean()
    false_alarms = f"{(status[healthy] != 0).mean():.2%} of {healthy.sum()} runs" if healthy.any() else ""
    return [*(f"{share:.2%}" for share in found), false_alarms]


if __name__ == "__main__":
    header = ["Method", "`ok`, but over 1 off", "Flagged, but within 0.2", "Flagged", "Flagged in healthy runs"]
    for block, measure in (("flags", on_one_state), ("flags on several states", on_several_states)):
        results = measure(int(sys.argv[1]) if sys.argv[1:] else TABLES_SEED)
        text = table([[name, *shares(*result)] for name, result in results.items()], header)
        if sys.argv[1:]:
            print(text)
        else:
            fill("checking.md", block, text)
    if not sys.argv[1:]:
        renew_headline()
