"""Split a batch's runs, its samples, or both, over a mesh of devices.

Split runs exchange nothing, but every device draws the whole ensemble. With split samples, each device draws only its
own. At each row a KCQF then sends its sums, which are 3 + n + n^2 floats for each run, or 4 n + 3 n^2 with
`per_component`, whatever the number of samples. Ranking keys adds about n + 3 for each candidate. A `CellKCQF` sends
the sums of its M cells, M^2 counts of moves and 4 M candidates for centres, whatever the number of runs.
"""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
from jax.sharding import AxisType, Mesh, PartitionSpec

from .._support.trees import pad_rows, take
from .._support.types import Given, Tree
from ..method import Split
from ..method.split import UNSPLIT

T = TypeVar("T")
RUNS, SAMPLES = "runs", "samples"


def as_mesh(mesh: Given) -> Mesh | None:
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, but got {type(mesh).__name__}.")
    if not set(mesh.axis_names) <= {RUNS, SAMPLES}:
        raise ValueError(
            f"mesh must have axes named {RUNS!r}, {SAMPLES!r} or both, but has {mesh.axis_names}. "
            f"For example: jax.make_mesh((jax.device_count(),), ({RUNS!r},))."
        )
    # Explicit axes would put the sharding in the result's type, and forbid an uneven number of runs.
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def over_mesh(filter_runs: Callable[[Tree, Tree, Split], T], mesh: Mesh, common: Tree, runs: Tree) -> T:
    """Give every device `common` and its share of `runs`, which is padded to divide evenly."""
    total, groups = len(runs[0]), mesh.shape.get(RUNS, 1)
    split = Split(SAMPLES, mesh.shape[SAMPLES]) if mesh.shape.get(SAMPLES, 1) > 1 else UNSPLIT
    by_run = PartitionSpec(RUNS) if RUNS in mesh.shape else PartitionSpec()
    arrays, rest = eqx.partition(common, eqx.is_array)

    def local(arrays: Tree, runs: Tree) -> T:
        return filter_runs(eqx.combine(arrays, rest), runs, split)

    sharded = jax.shard_map(local, mesh=mesh, in_specs=(PartitionSpec(), by_run), out_specs=by_run, check_vma=False)
    return take(sharded(arrays, pad_rows(runs, -(-total // groups) * groups)), slice(total))
