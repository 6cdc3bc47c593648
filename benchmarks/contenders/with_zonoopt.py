"""The tracker as a constrained zonotope. Its bounds are its box, which zonoopt finds by ADMM.

The set must be kept small somehow. zonoopt's own `constraint_reduction` ends here in an error that the set is empty.
So the set starts afresh from a box that is between one and two `window`s of rows old.
"""

import json
import sys
import time

import numpy as np
import zonoopt
from scipy import sparse

job = json.loads(sys.argv[1])
data = np.load(job["data"])
move, read = sparse.csc_matrix(data["move"]), sparse.csc_matrix(np.eye(2, 4))


def within(centre, radius):
    return zonoopt.interval_2_zono(zonoopt.Box(centre - radius, centre + radius))


def widths(ys, noise):
    sets, found = [within(np.zeros(4), 1.0)], []
    for row, y in enumerate(ys):
        moved = (zonoopt.minkowski_sum(zonoopt.affine_map(own, move), noise) for own in sets)
        sets = [zonoopt.intersection(own, within(y, 0.5), read) for own in moved]
        found.append((box := sets[0].bounding_box()).upper() - box.lower())
        if (row + 1) % job["window"] == 0:
            sets = [sets[-1], zonoopt.interval_2_zono(box)]
    return found


began = time.perf_counter()
found = [widths(ys, within(np.zeros(4), 0.05)) for ys in data["ys"]]
print(json.dumps({"seconds": time.perf_counter() - began, "widths": np.mean(found, (0, 1)).tolist()}))
