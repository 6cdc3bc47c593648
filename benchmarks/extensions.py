"""What our own primitives save: python -m benchmarks.extensions [MODULE ...]

Each figure is that of the plain form over that of the fast one, on a case that needs the module. The products matter
only on a GPU. For those, run `make census` with KCQF_JAX_PLAIN=products, and do not keep the tables that it writes.
"""

import sys

from .against import compare, start
from .launch import HERE

CASES = {
    "substitution": "CellKCQF(512, 8): run",
    "recording": "ParticleFilter(500): gradient",
    "platforms": "EKF(): run",
    "dependence": "guided",
}

if __name__ == "__main__":
    for module in sys.argv[1:] or CASES:
        with start(HERE.parent) as fast, start(HERE.parent, KCQF_JAX_PLAIN=module) as plain:
            for process in (fast, plain):
                process.stdout.readline()
            print(module, end=": ")
            compare((fast, plain), CASES[module])
