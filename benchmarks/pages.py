"""Write measured tables into the docs, between a pair of markers, so that no figure is copied by hand."""

import os
import platform
import re
from pathlib import Path

import jax

DOCS = Path(__file__).parents[1] / "docs"


def fill(page, name, text, quietly=False):
    if not quietly:
        print(f"\n{text}\n")
    path, marked = DOCS / page, f"<!-- {name} -->\n\n{text}\n\n<!-- end -->"
    filled, count = re.subn(rf"<!-- {name} -->.*?<!-- end -->", lambda _: marked, path.read_text(), flags=re.S)
    if count != 1:
        raise ValueError(f"{path} must have one block marked {name!r}, but has {count}.")
    path.write_text(filled)


def rows_of(page, name):
    """The cells of the table that a block holds now, without its header."""
    block = re.search(rf"<!-- {name} -->(.*?)<!-- end -->", (DOCS / page).read_text(), flags=re.S).group(1)
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in block.splitlines() if line.startswith("|")][2:]


def table(rows, columns):
    from tabulate import tabulate  # here, since `benchmarks.device` must run where it is not installed

    return tabulate(rows, columns, "pipe", disable_numparse=True)


def two_digits(value):
    return f"{float(f'{value:.2g}'):,g}"


def ratio(value):
    if value == 0:  # no size that was tried reached the error
        return ""
    return f"{two_digits(value)}x"


def span(values, digits):
    return f"{min(values):.{digits}f} to {max(values):.{digits}f}"


def save(figure, name):
    figure.savefig(DOCS / "figures" / name, dpi=100)


def machine(device=None):
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    processor = f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores"
    device = device or jax.devices()[0].device_kind
    return f"Device: {device} ({processor}). JAX {jax.__version__}, {jax.numpy.result_type(float)}."
