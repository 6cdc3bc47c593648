"""Run the examples in full, and rewrite their figures and results: python -m benchmarks.gallery [NAME ...]

Those on real instruments need the variable KCQF_DATA, as the tests do, and are left as they are without it.
"""

import os
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import matplotlib.pyplot as plt
import numpy as np

from .pages import DOCS, fill, span, table

EXAMPLES = DOCS.parent / "examples"
FOLDERS = {"gnss": "gnss", "labyrinth": "labyrinth/long", "berlin": "berlin", "nile_minima": "nile_minima"}
FOLDERS |= {"light_curve": "light_curve", "theophylline": "small", "seal": "seal", "bounded_robot": "labyrinth/long"}
FOLDERS |= {"ozone": "small", "uk_drivers": "small", "attitude": "imu"}


def listed(values):
    return ", ".join(f"{value:.2f} ({name})" for name, value in values.items())


def flu(found):
    rate = np.exp(found.fitted["beta"])
    return (
        f"The rate is {rate:.2f} ± {rate * found.errors['beta']:.2f} a day, "
        f"and the peak is on day {found.peak.mean():.1f} ± {found.peak.std():.1f}."
    )


def ozone(found):
    summary = found.posterior.summary().loc[list(found.prior)]
    rows = {
        "`kx.infer`": [f"{mean:.2f} ± {std:.2f}" for mean, std in summary[["mean", "std"]].to_numpy()],
        "bssm, as published": ["20.86 ± 1.94", "6.37 ± 2.80", "0.34 ± 0.28", "-2.52 ± 0.58", "1.03 ± 0.21"],
    }
    return table([[name, *row] for name, row in rows.items()], ["", *(f"`{name}`" for name in summary.index)])


def sampler(found):
    name, row = next(found.summary.iterrows())
    own, grid = (f"{row[f'{of}mean']:.2f} ± {row[f'{of}std']:.2f}" for of in ("", "grid_"))
    return f"It gives `{name}` = {own}, and the grid {grid}."


def network(found):
    return f"The RMS error on fresh runs is {listed(found.errors)}."


def robot(found):
    rows = [
        [name[0].upper() + name[1:], *(f"{row[error]:.3f}" for error in ("position RMSE (m)", "once settled"))]
        + [f"{row[share]:.0%}" for share in ("95% coverage", "steps ok")]
        for name, row in found.rows.items()
    ]
    return table(rows, ["Filter", "RMS error, m", "After 300 steps", "Coverage of 95% intervals", "Steps `ok`"])


def minima(found):
    rows = [[name[0].upper() + name[1:], f"{distance:.2f}"] for name, distance in found.distances.items()]
    return table(rows, ["Filter", "RMS distance from the exact mean, in exact standard deviations"])


def growth(found):
    rows = [[name, *map(span, np.transpose(fits), (1, 1, 2))] for name, fits in found.fits.items()]
    return table(rows, ["Gradient", "b (true: 25)", "q (true: 10)", "r (true: 1)"])


def light_curve(found):
    return (
        f"The fitted index is {found.params['index']:.2f} ± {found.errors['index']:.2f}, and the spectrum bends at "
        f"{1e6 * found.bend:.0f} ± {1e6 * found.bend * found.errors['shortest']:.0f} µHz. McHardy and others (2005) "
        f"found 76 (+100, -30) µHz in a shorter record. The log-likelihood is {found.best:,.1f}."
    )


def theophylline(found):
    return (
        f"Over the people, log ka is {found.params['log_ka']:.2f} ± {found.params['log_ka_std']:.2f}, and in nlme's "
        "published fit 0.47 ± 0.64."
    )


def seal(found):
    rows = [[name.capitalize(), *(f"{value:.2f}" for value in errors)] for name, errors in found.errors.items()]
    return table(rows, ["Smoother", "RMS error", "Largest error", "Least error bar, as a share of the true one"])


def attitude(found):
    rows = [[name.capitalize(), f"{a:,.1f}", f"{b:.2f}", f"{c:.0%}"] for name, (a, b, c, _) in found.results.iterrows()]
    return table(rows, ["The gyro's noise", "Log-likelihood", "RMS error, degrees", "Coverage of 95% intervals"])


SENTENCES = {
    "uk_drivers": lambda found: found.summary,
    "coal": lambda found: f"Its means are within {found.found.mean_error:.2f} standard deviations of the exact ones.",
    "light_curve": light_curve,
    "theophylline": theophylline,
    "seal": seal,
    "demo": lambda found: f"They are {found.distance:.2f} standard deviations apart.",
    "flu": flu,
    "regimes": lambda found: (
        f"It is within {abs(found.estimate.mean['regime'] - np.array(found.exact)).max():.2f} of the exact chance."
    ),
    "volatility": lambda found: (
        f"Under white shocks the filter is {found.distance:.2f} standard deviations from the exact one."
    ),
    "sde": lambda found: f"The RMS error is {found.error:.2f}, against {found.raw:.2f} for the readings.",
    "lorenz96": lambda found: f"The RMS error is {listed(found.errors)}.",
    "disc": lambda found: (
        f"On fresh films the RMS error in pixels is {listed(found.errors)}. The 95% bands cover {found.covered:.0%}."
    ),
    "train_network": network,
    "fit_nile": lambda found: f"Its log-likelihood is {found.exact[0] - found.exact[1]:.3f} below that maximum.",
    "fit_memory": lambda found: (
        "Over five seeds, a length of 15 is learnt as "
        + ", and ".join(f"{span(lengths, 1)} {name}" for name, lengths in found.learnt.items())
        + "."
    ),
    "nile_posterior": lambda found: (
        f"{sampler(found)} The log evidence is {found.evidence:.2f}, and the grid's {found.grid_evidence:.2f}."
    ),
    "flu_posterior": sampler,
}
RESULTS = {name: ("gallery.md", describe) for name, describe in SENTENCES.items()} | {
    "fit_growth": ("training.md", growth),
    "attitude": ("rotations.md", attitude),
    "ozone": ("gallery.md", ozone),
    "labyrinth": ("memory.md", robot),
    "nile_minima": ("memory.md", minima),
    "bounded_robot": ("bounds.md", lambda found: found.table),
    "berlin": ("outliers.md", lambda found: found.table),
}


def renew(name):
    if name in FOLDERS and "KCQF_DATA" not in os.environ:
        print(f"Skipping {name}, which needs KCQF_DATA.")
        return
    data = [str(Path(os.environ["KCQF_DATA"], FOLDERS[name]))] if name in FOLDERS else []
    sys.argv = [name, *data, "--out", str(DOCS / "figures")]
    found = SimpleNamespace(**runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__"))
    plt.close("all")
    jax.clear_caches()
    if name in RESULTS:
        page, describe = RESULTS[name]
        fill(page, name, describe(found))


if __name__ == "__main__":
    sys.path.insert(0, str(EXAMPLES))
    for name in sys.argv[1:] or [*RESULTS, "two_sensors", "gnss"]:
        renew(name)
