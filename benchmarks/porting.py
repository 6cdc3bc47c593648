"""Run each peer's program in docs/porting.md, and ours beside it: python -m benchmarks.porting"""

import contextlib
import io
import re
import subprocess

from .launch import WORK, install_peers
from .pages import DOCS

# Each filter's last mean has a standard error of about 0.003 with 100,000 particles.
TOLERANCES = {"filterpy": 1e-5, "dynamax": 1e-5, "particles": 0.02}

if __name__ == "__main__":
    install_peers("cpu", only=TOLERANCES)
    page, names = (DOCS / "porting.md").read_text(), {}
    pairs = re.findall(r"```py\n(.*?)```\s*```python\n(.*?)```", page, flags=re.S)
    for (peer, tolerance), (theirs, ours) in zip(TOLERANCES.items(), pairs, strict=True):
        expected = float(subprocess.check_output([WORK / peer / "bin" / "python", "-c", theirs]))
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(ours, names)
        print(f"{peer} prints {expected:.5f}, and we print {float(printed.getvalue()):.5f}")
        assert abs(float(printed.getvalue()) - expected) < tolerance
