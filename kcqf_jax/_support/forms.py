"""The one place that decides how a calculation is laid out for a kind of device.

A CPU wants blocks that stay in its cache, and short programs that compile quickly. An accelerator wants few large
kernels that write little to its memory. Every form gives the same results, to rounding, and every form runs anywhere.
"""

import dataclasses
import math


@dataclasses.dataclass(frozen=True)
class Form:
    """What suits one kind of device.

    Attributes:
        platforms: JAX's names for that kind.
        accelerator: whether launching kernels and writing to memory cost more than computing a value twice.
        block_size: how many values a filter may store while it works on one block.
        runs_at_once: how many runs of a filter with a small state go side by side.
        rows_at_once: how many rows one turn of a filter's loop takes. They share the kernels that store results.
        most_by_entries: up to this many pivots times entries, a matrix is factored entry by entry. See `entries`.
        quick_indexing: whether it reads and adds at computed places about as fast as in order.
        longest_sum: a sum that stores no terms is taken in pieces if it has more than this many. See `kernels.fused`.
    """

    platforms: tuple[str, ...]
    accelerator: bool
    block_size: int
    runs_at_once: int
    rows_at_once: int
    most_by_entries: int
    quick_indexing: bool
    longest_sum: float


CPU = Form(
    ("cpu",),
    accelerator=False,
    block_size=2**20,
    runs_at_once=32,  # so few that XLA compiles a Kalman filter's whole loop over time as one kernel
    rows_at_once=1,
    most_by_entries=0,
    quick_indexing=True,
    longest_sum=math.inf,
)
GPU = Form(
    ("cuda", "rocm"),
    accelerator=True,
    block_size=2**26,
    runs_at_once=2**17,
    rows_at_once=2,
    most_by_entries=512,  # enough for six states
    quick_indexing=True,
    longest_sum=8192,  # beyond this, XLA would split it itself, and less well
)
TPU = dataclasses.replace(
    GPU, platforms=("tpu",), rows_at_once=1, most_by_entries=0, quick_indexing=False, longest_sum=math.inf
)


def form_for(platform: str) -> Form:
    """Any other accelerator is taken to be like a GPU."""
    return next((form for form in (CPU, TPU) if platform in form.platforms), GPU)
