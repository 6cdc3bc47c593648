"""Check a GPU or a TPU against NumPy, and time the main cases on it: `python -m benchmarks.device`.

It needs only a clone, with JAX, Equinox, Optax and jaxtyping. It stops at its time limit with what it has by then.
"""

import argparse
import os
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

BEGAN = time.monotonic()

import jax  # noqa: E402

from .. import pages  # noqa: E402
from ..census.cases import MAIN  # noqa: E402
from . import checking, timing  # noqa: E402

COLUMNS = ["Case", "ms", "Plain JAX, ms", "Times as fast", "RMS error", "Plain JAX's"]


def say(text):
    print(f"[{time.monotonic() - BEGAN:4.0f} s] {text}", flush=True)


class Report:
    """It is written again after each result, so that a run which is cut short leaves what it had."""

    def __init__(self, path, in_manual):
        self.path, self.in_manual, self.rows, self.verdicts = path, in_manual, [], {}

    def write(self):
        lines = [f"| {' | '.join(row)} |" for row in (COLUMNS, [":--"] * len(COLUMNS), *self.rows)]
        wrong = [name for name, agrees in self.verdicts.items() if not agrees]
        checked = (
            f"{len(self.verdicts) - len(wrong)} of {len(checking.METHODS)} filters were found to agree with NumPy."
        )
        text = "\n".join(
            [*lines, "", f"{pages.machine()} {checked}" + f" These differ: {', '.join(wrong)}." * bool(wrong)]
        )
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self.path.write_text(text + "\n")
        if self.in_manual and self.rows:
            pages.fill("accelerators.md", "timings", text, quietly=True)


def stop_at(seconds):
    """A compilation or a kernel cannot be interrupted, so another thread ends the process."""

    def stop():
        say("The time is up. The table holds what was measured.")
        os._exit(2)

    timer = threading.Timer(max(seconds - (time.monotonic() - BEGAN), 0), stop)
    timer.daemon = True
    timer.start()


def compiling(pool, name, program, *arguments):
    """Tracing holds Python's lock, but compiling does not, and goes on beside the next trace."""
    say(f"tracing {name.replace('`', '')}")
    return pool.submit(program.lower(*arguments).compile)


def check(report, programs, batches, key):
    expected = [checking.exact(ys) for ys in batches]
    for name, program in programs.items():
        try:
            found = [jax.device_get(program.result()(ys, key)) for ys in batches]
            shares = [checking.disagreement(name, *pair) for pair in zip(found, expected, strict=True)]
            verdict = f"{shares[0]:.2f} of the allowed difference, and {shares[1]:.2f} with different gaps"
        except jax.errors.JaxRuntimeError as error:
            shares, verdict = [2], str(error).splitlines()[0]
        report.verdicts[name] = all(share < 1 for share in shares)
        say(f"{'agrees ' if report.verdicts[name] else 'DIFFERS'} {name}: {verdict}")
        report.write()


def time_one(case, program, states, ys, key):
    """A case that the device cannot hold must not cost the others their turn."""
    try:
        return timing.measured(case, program.result(), states, jax.device_put(ys), key)
    except jax.errors.JaxRuntimeError as error:
        say(f"FAILED: {str(error).splitlines()[0]}")
        return None, None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="sizes that suit a CPU; the manual is left as it is")
    parser.add_argument("--only", default="", help="only the filters and cases whose name holds this")
    parser.add_argument("--seconds", type=float, default=460, help="the time limit")
    parser.add_argument("--out", type=Path, default=Path("out/device.md"), help="where to write the table")
    options = parser.parse_args()
    stop_at(options.seconds)
    if jax.default_backend() == "cpu" and not options.small:
        sys.exit('JAX sees no GPU or TPU. Install its plug-in, as with pip install ".[cuda]", or pass --small.')
    say(pages.machine())
    report, key, batches = (
        Report(options.out, not (options.small or options.only)),
        jax.random.key(0),
        checking.readings(),
    )
    report.write()
    cases = {
        name: timing.shrunk(case) if options.small else case for name, case in MAIN.items() if options.only in name
    }
    with ThreadPoolExecutor(max((os.cpu_count() or 1) // 2, 1)) as pool:
        names = [name for name in checking.METHODS if options.only in name]
        checks = {
            name: compiling(pool, f"the check of {name}", checking.program(name), batches[0], key) for name in names
        }
        data, programs = {name: timing.simulated(case) for name, case in cases.items()}, {}
        for name, case in cases.items():
            forms = {name: timing.ours(case), f"{name}, in plain JAX": timing.plain_form(case)}
            programs[name] = [compiling(pool, label, form, data[name][1], key) for label, form in forms.items()]
        check(report, checks, batches, key)
        say("waiting for the compiler, whose work would disturb the timings")
    for name, case in cases.items():
        (ms, error), (plain_ms, plain_error) = (time_one(case, own, *data[name], key) for own in programs[name])
        figures = ms, plain_ms, ms and plain_ms and plain_ms / ms, error, plain_error
        cells = ["" if figure is None else f"{float(f'{figure:.3g}'):,g}" for figure in figures]
        report.rows.append([name + ", made small" * options.small, *cells])
        say("; ".join(f"{column}: {cell}" for column, cell in zip(COLUMNS, report.rows[-1], strict=True) if cell))
        report.write()
    print(f"\n{options.out.read_text()}")
    sys.exit(not all(report.verdicts.values()) or any("" in row[1:3] for row in report.rows))


if __name__ == "__main__":
    main()
