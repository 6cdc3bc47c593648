"""Share independent work among a CPU's cores. XLA runs a filter's loop on one of them, however many there are."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from .._support.trees import take
from .._support.types import Tree


def core_count() -> int:
    """An accelerator counts as one, since it takes all the work in one batch."""
    if jax.default_backend() != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class OnCores:
    """Calls a compiled function on several parts at once, each from a thread. The results are joined, in NumPy."""

    def __init__(self, function: Callable[..., Tree]) -> None:
        self._function, self._is_compiled = function, False

    def of_parts(self, parts: Sequence[Tree], *shared: Tree) -> Tree:
        """The function gets what is shared, and then a part. All parts must have the same shapes."""
        settings = jax.config.values
        in_float64, device = settings["jax_enable_x64"], settings["jax_default_device"]

        def of_part(part: Tree) -> Tree:
            with jax.enable_x64(in_float64), jax.default_device(device):  # each thread has settings of its own
                return jax.device_get(self._function(*shared, part))

        alone = len(parts) if core_count() == 1 else int(not self._is_compiled)  # or each thread would compile it
        results, self._is_compiled = list(map(of_part, parts[:alone])), True
        with ThreadPoolExecutor(core_count()) as threads:
            results += threads.map(of_part, parts[alone:])
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *results)

    def __call__(self, each: Tree, *shared: Tree) -> Tree:
        """The same, for equal parts of a leading axis."""
        total = len(jax.tree.leaves(each)[0])
        size = total // max(parts for parts in range(1, core_count() + 1) if total % parts == 0)
        return self.of_parts([take(each, slice(first, first + size)) for first in range(0, total, size)], *shared)
