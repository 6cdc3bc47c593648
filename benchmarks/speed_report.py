"""Turn the speed measurements into the tables and the figure of docs/speed.md."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from .pages import fill, machine, save

PEERS = ["smcjax", "particles", "cuthbert"]
OURS = "our particle filter"


def table(rows, columns):
    return pd.DataFrame(rows, columns=columns).to_markdown(index=False, disable_numparse=True)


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


def targets(results, runs):
    a, b, swing = (runs[runs.example == name] for name in ("a", "b", "swing"))
    cases = results["cases"]
    seconds = {name: case.get("seconds") for name, case in cases.items()}
    peers, kcqf = (lambda r: r[r.name.isin(PEERS)]), (lambda r: r[r["filter"] == "KCQF"])
    goal, goal_b = 1.03 * results["exact"], peers(b).query("n == 500").error.mean()
    rows = []

    def add(measure, value, target, at_least=True, unit="x"):
        met = value >= target if at_least else value <= target
        show = lambda number: f"{number:.3g}{unit}"
        rows.append([measure, show(value), f"{'≥' if at_least else '≤'} {show(target)}", "yes" if met else "**no**"])

    for label, ours, theirs, target in (
        ("1,000 runs", "batch", "batch", 50),
        ("one run", "one", "one", 1.5),
        ("one run, prepared", "prepared", "one", 10),
    ):
        add(
            f"A at error {goal:.2f}, {label}: against the fastest peer",
            fastest(peers(a), goal, theirs) / fastest(kcqf(a), goal, ours),
            target,
        )
    add(
        f"B at error {goal_b:.2f}, 1,000 runs: against the fastest peer",
        peers(b).query("n == 500").batch.min() / fastest(kcqf(b), goal_b, "batch"),
        30,
    )
    add("Weighting rate: against the C floor", 52e7 / seconds["weighting"] / results["floor"], 0.4)
    add("KCQF, drawing included: against the plain form's weighting", seconds["plain"] / seconds["batch"], 5)
    equal = a.query("n == 500")
    for label, column in (("1,000 runs", "batch"), ("one run", "one")):
        add(
            f"Particle filter, 500 particles, {label}: against the fastest peer",
            peers(equal)[column].min() / equal[equal.name == OURS][column].min(),
            1.5,
        )
        for kind, own in swing.groupby("filter"):
            times = own.set_index("name")[column]
            add(f"{kind}, {label}: against dynamax", times["dynamax"] / times["kcqf_jax"], 1)
    for label, name in (
        ("`run`, 2,048 samples x 52 steps", "one"),
        ("`run`, 10^6 samples x 5,200 steps", "one, huge"),
        ("`run_batch`", "batch"),
    ):
        add(f"Compiling {label}", cases[name]["compile"], 2, False, " s")
    add("Process memory, 10^6 samples x 200 runs x 52 steps", cases["million"]["megabytes"] / 1e3, 1, False, " GB")
    for name in ("samples x 10", "runs x 10", "steps x 10"):
        add(f"Time for {name}", seconds[name] / seconds["batch"], 12, False)
    add(
        "A gradient, 64 runs x 10,000 samples x 500 steps: in forward passes",
        seconds["gradient"] / seconds["likelihood"],
        5,
        False,
    )
    add("Process memory for that gradient", cases["gradient"]["megabytes"] / 1e3, 1.5, False, " GB")
    sizes = (
        f"There the KCQF has about {fastest(kcqf(a), goal, 'n'):,.0f} samples on A and "
        f"{fastest(kcqf(b), goal_b, 'n'):,.0f} on B; a peer has about {fastest(peers(a), goal, 'n'):,.0f} "
        f"particles on A. The exact filter's error on A is {results['exact']:.2f}. "
        f"The C floor does {results['floor'] / 1e9:.2f} x 10^9 weights a second."
    )
    return f"{table(rows, ['Measure', 'Result', 'Target', 'Met'])}\n\n{sizes}\n\n{machine(cases['batch']['device'])}"


def details(runs):
    shown = runs[((runs.example == "a") & runs.n.isin([500, 2048])) | (runs.example == "swing")]
    rows = [
        [
            f"{run['name']} {run['filter']}" if run.example == "swing" else f"{run['name']}, {run.n:,.0f}",
            f"{run.error:.3f}",
            f"{run.batch * 1e3:,.0f}",
            f"{run.one * 1e3:.2f}",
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
        "vector": "4 states, 2 channels, keys by Eq. 30",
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
                color = f"C{[*PEERS, OURS].index(name) + 1}" if name in [*PEERS, OURS] else "C0"
                ax.semilogx(own[column], own.error, "s--" if "7" in name else "o-", color=color, label=name)
            if example == "a":
                ax.axhline(exact, color="k", linewidth=0.8, label="exact filter")
            ax.set(title=f"Example {example.upper()}, {label}", xlabel="seconds")
        pair[0].set_ylabel("time-averaged RMS error")
        pair[1].legend(fontsize="small")
    save(figure, "speed.png")


def report(results):
    runs = pd.DataFrame(results["runs"])
    error_against_time(runs, results["exact"])
    fill("speed.md", "targets", targets(results, runs))
    fill("speed.md", "details", details(runs))
    fill("speed.md", "variants", variants(results["cases"]))
