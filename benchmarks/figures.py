"""Run the code of the README and the tutorial, and renew the output and the figure that follow each block.

It also draws the pictures of the page on the method.
"""

import contextlib
import io
import re

import matplotlib.pyplot as plt

from .lesson import draw_all
from .pages import DOCS

BLOCK = re.compile(
    r"(?P<code>```python\n(?P<source>.*?)```\n)(?P<output>\n```text\n.*?```\n)?(?P<image>\n!\[[^\n]*\((?P<file>\S+)\)\n)?",
    flags=re.S,
)


def renew(page):
    names = {}

    def run(block):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block["source"], names)
        if block["image"]:
            plt.savefig(page.parent / block["file"], dpi=100)
        plt.close("all")
        output = f"\n```text\n{printed.getvalue()}```\n" if block["output"] else ""
        return block["code"] + output + (block["image"] or "")

    page.write_text(BLOCK.sub(run, page.read_text()))


if __name__ == "__main__":
    draw_all()
    plt.rcParams["figure.figsize"] = 8, 3
    plt.rcParams["figure.constrained_layout.use"] = True
    renew(DOCS.parent / "README.md")
    renew(DOCS / "tutorial.md")
