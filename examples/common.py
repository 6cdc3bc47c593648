"""The command line that the examples share."""

import argparse
import warnings
from pathlib import Path

import kcqf_jax as kx


def parse(description, data_help=None):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    if data_help:
        parser.add_argument("data", type=Path, help=data_help)
    parser.add_argument("--out", type=Path, default=Path("out"), help="the folder for the figure")
    parser.add_argument("--quick", action="store_true", help="a small run, only to see that it works")
    warnings.simplefilter("ignore", kx.FilterWarning)  # the examples report their bad steps themselves
    return parser.parse_args()


def save(figure, options, name):
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / name, dpi=100)
    print(f"Saved {options.out / name}")
