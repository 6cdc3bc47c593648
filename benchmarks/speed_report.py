"""Turn the speed measurements into the tables and the figure of docs/speed.md."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from .headline import renew_headline
from .pages import fill, machine, ratio, save, table, two_digits

PEERS = ["smcx", "smcjax", "particles", "cuthbert"]
OURS = "our particle filter"
NAMED = [*PEERS, OURS, "CellKCQF"]


def at_error(runs, error, column):
    """A column's value at this error, interpolated in logs along one contender's sizes.

    A peer that never gets there is credited with its largest size; we get no such credit.
    """
    runs = runs.sort_values("n")
    errors = np.minimum.accumulate(runs.error.to_numpy())
    if errors[-1] > error and runs.name.iloc[0] not in PEERS:
        return np.inf
    return float(np.exp(np.interp(error, errors[::-1], np.log(runs[column].to_numpy()[::-1]))))


def fastest(runs, error, column):
    return min(at_error(own, error, column) for _, own in runs.groupby("name"))


def against_peers(results, runs):
    a, b, swing = (runs[runs.example == name] for name in ("a", "b", "swing"))
    peers = lambda runs: runs[runs.name.isin(PEERS)]
    goal = a.query("name == 'smcx' and n == 500").error.iloc[0]

    def row(label, runs, error, ours, theirs):
        peer = fastest(peers(runs), error, theirs)
        own = (fastest(runs[runs["filter"] == kind], error, ours) for kind in ("CellKCQF", "KCQF"))
        return [label, f"{error:.2f}", two_digits(peer * 1e3), *(ratio(peer / time) for time in own)]

    many = results["ten thousand"]
    ours = at_error(pd.DataFrame(many["ours"]).assign(name=""), goal, "batch")
    rows = [
        row("A, 1,000 runs", a, goal, "batch", "batch"),
        [
            "A, 10,000 runs",
            f"{goal:.2f}",
            two_digits(many["peer"]["batch"] * 1e3),
            ratio(many["peer"]["batch"] / ours),
            "",
        ],
        row("A, one run", a, goal, "one", "one"),
        row("A, one run, prepared", a, goal, "prepared", "one"),
        *(row("B, 1,000 runs", b, error, "batch", "batch") for error in (1.79, 1.55)),
    ]
    equal, others = a.query("n == 500"), []
    for label, column in (("1,000 runs", "batch"), ("one run", "one")):
        times = {kind: own.set_index("name")[column] for kind, own in swing.groupby("filter")}
        particle = peers(equal)[column].min() / equal[equal.name == OURS][column].min()
        others.append(
            [label, ratio(particle), *(ratio(times[kind]["dynamax"] / times[kind]["kcqf_jax"]) for kind in times)]
        )
    return "\n\n".join(
        [
            table(rows, ["Example", "Error", "Fastest peer, ms", "`CellKCQF`", "`KCQF`"]),
            table(
                others,
                ["", "Our particle filter, against the fastest peer", "EKF, against dynamax", "UKF, against dynamax"],
            ),
            f"The exact filter's error on A is {results['exact']:.2f}. {machine(results['cases']['batch']['device'])}",
        ]
    )


def scaling(cases, floor):
    time = lambda name, base: ratio(cases[name]["seconds"] / cases[base]["seconds"])
    compiling, memory = (
        lambda name: f"{cases[name]['compile']:.1f} s",
        lambda name: f"{cases[name]['megabytes'] / 1e3:.2f} GB",
    )
    rows = [
        *(
            [f"Time for {more}", time(f"cells, {more}", "cells"), time(more, "batch")]
            for more in ("samples x 10", "runs x 10", "steps x 10")
        ),
        ["Prepared, time for samples x 10", time("cells, prepared, samples x 10", "cells, prepared"), ""],
        [
            "Process memory with 10^6 samples",
            f"{memory('cells, million')} (256 cells, 10,000 runs)",
            f"{memory('million')} (200 runs)",
        ],
        [
            "Compiling `run_batch`",
            compiling("cells"),
            f"{compiling('batch')}; {compiling('same gaps')} with `same_gaps=True`",
        ],
        ["Compiling `run`", "", f"{compiling('one')}; {compiling('one, huge')} for 10^6 samples x 5,200 steps"],
        ["Speed against the plain form", "", time("plain", "batch")],
        ["The same, with 512-bit vectors", "", time("plain", "wide vectors")],
        ["Weighting rate against the C floor", "", ratio(52e7 / cases["weighting"]["seconds"] / floor)],
        ['Time for `"auto"` with 16,384 samples, against `n_keys=3`', "", time("auto", "before auto")],
        ["Time for a gradient, 64 runs x 500 steps", "", f"{time('gradient', 'likelihood')}, in {memory('gradient')}"],
    ]
    return table(rows, ["", "`CellKCQF(8192, 64)`", "`KCQF(10_000, 3)`"])


def details(runs):
    shown = runs[((runs.example == "a") & (runs.n.isin([500, 2048]) | (runs.cells == 8))) | (runs.example == "swing")]
    rows = [
        [
            f"{run['name']} {run['filter']}" if run.example == "swing" else f"{run['name']}, {run.n:,.0f}",
            f"{run.error:.3f}",
            two_digits(run.batch * 1e3),
            two_digits(run.one * 1e3),
            f"{run['compile']:.1f}",
            f"{run.megabytes:,.0f}",
        ]
        for _, run in shown.iterrows()
    ]
    return table(rows, ["Filter, samples", "Error", "1,000 runs, ms", "One run, ms", "Compile, s", "Peak MB"])


def variants(cases):
    labels = {
        "batch": "Example A",
        "steps x 10": "The same, 520 steps",
        "student": "Student-t measurement noise",
        "correlated": "AR(1) measurement noise",
        "gaps": "20% gaps, different in each run",
        "vector": "4 states, 2 channels, readings ranked",
        "million": "10^6 samples, 200 runs",
    }
    rate = lambda case: case["n"] * case["runs"] * case["steps"] / case["seconds"] / 1e9
    rows = [[label, f"{rate(cases[name]):.2f}", f"{cases[name]['scratch']:.1f}"] for name, label in labels.items()]
    return table(rows, ["Case", "10^9 weights a second", "Scratch, MB"])


def error_against_time(runs, exact):
    figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained", sharey="row")
    for example, pair in zip("ab", axes, strict=True):
        for ax, column, label in zip(pair, ("batch", "one"), ("1,000 runs", "one run"), strict=True):
            for name, own in runs[runs.example == example].sort_values("n").groupby("name"):
                color = f"C{NAMED.index(name) + 1}" if name in NAMED else "C0"
                ax.semilogx(own[column], own.error, "o-", color=color, label=name)
            if example == "a":
                ax.axhline(exact, color="k", linewidth=0.8, label="exact filter")
            ax.set(title=f"Example {example.upper()}, {label}", xlabel="seconds")
        pair[0].set_ylabel("time-averaged RMS error")
        pair[1].legend(fontsize="small")
    save(figure, "speed.png")


def report(results):
    runs = pd.DataFrame(results["runs"])
    error_against_time(runs, results["exact"])
    fill("speed.md", "peers", against_peers(results, runs))
    renew_headline()
    fill("speed.md", "details", details(runs))
    if "floor" not in results:
        return
    device = machine(results["cases"]["batch"]["device"])
    fill("speed.md", "scaling", f"{scaling(results['cases'], results['floor'])}\n\n{device}")
    fill(
        "speed.md",
        "checks",
        table(
            [[f"`{name}`", f"{share:.0%}"] for name, share in results["checks"].items()],
            ["Method", "Time that the status adds"],
        ),
    )
    fill("speed.md", "variants", variants(results["cases"]))
