"""The settings of the two filters for bounded noise."""

import abc

import equinox as eqx

from .._support.checks import count, require_memory
from .._support.derivatives import recomputed
from .._support.types import Inputs, MaybeKey, Memory, ReadingVector, Row
from ..engine.system import System
from ..method import Stepwise
from ..method.abilities import GivesSets
from ..model import Model
from ..sets import SetEstimate
from .boxes import BoxRecursion, cells_along_each
from .laws import require_bounds
from .problem import Problem
from .zonotopes import ZonotopeRecursion


class SetFilter(GivesSets):
    @abc.abstractmethod
    def _recursion(self, system: System) -> BoxRecursion | ZonotopeRecursion: ...

    @property
    def random(self) -> bool:
        return False

    def check(self, model: Model) -> None:
        require_bounds(model)

    def keeps_cov(self, system: System) -> bool:
        return False

    def start(self, system: System, key: MaybeKey, u: Inputs) -> Memory:
        return self._recursion(system).start()

    def step(self, system: System, carry: Memory, y: ReadingVector, row: Row, u: Inputs) -> tuple[Memory, SetEstimate]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return recomputed(self._recursion(system).step)(carry, y, row, u)


class ZonotopeFilter(SetFilter, Stepwise):
    """Bounds that are sure to hold the state, for tens of states whose functions are nearly straight over the set.

    Args:
        order: how many generators the zonotope has for each state. More give a narrower set, and take longer.
        n_keys: how many of the last rows' readings are kept as exact constraints. Older ones are folded in.

    Example:
        >>> method = kx.ZonotopeFilter(order=10, n_keys=2)
    """

    order: int = eqx.field(static=True)
    n_keys: int = eqx.field(static=True)

    def __init__(self, order: int = 20, n_keys: int = 4) -> None:
        self.order, self.n_keys = count("order", order), count("n_keys", n_keys, minimum=0)

    def _recursion(self, system: System) -> ZonotopeRecursion:
        problem, keys = Problem(system), self.n_keys * system.channels
        floats = (keys**2 + 8 * problem.size) * (self.order + 4) * problem.size
        require_memory(floats, f"order={self.order} with n_keys={self.n_keys}", "Use a lower order, or fewer keys.")
        return ZonotopeRecursion(problem, self.order, self.n_keys)


class BoxFilter(SetFilter, Stepwise):
    """Bounds that are sure to hold the state, for up to about three states. Its set may bend, or fall into pieces.

    Args:
        n_boxes: the most cells in its grid. A noise with `change=` counts among the grid's axes, as a state does.

    Example:
        >>> method = kx.BoxFilter(256)
    """

    n_boxes: int = eqx.field(static=True)

    def __init__(self, n_boxes: int = 1024) -> None:
        self.n_boxes = count("n_boxes", n_boxes)

    def runs_at_once(self, system: System) -> int:
        return system.form.block_size // self._floats(Problem(system))

    def _floats(self, problem: Problem) -> int:
        return self.n_boxes * (2**problem.size + 8 * problem.size * (problem.size + problem.system.channels))

    def _recursion(self, system: System) -> BoxRecursion:
        problem = Problem(system)
        if self.n_boxes > 1 and cells_along_each(self.n_boxes, problem.size) < 2:
            raise ValueError(
                f"n_boxes must be at least {2**problem.size:,} to halve each of {problem.size} axes, but got "
                f"{self.n_boxes:,}. For more than about three states, use kx.ZonotopeFilter."
            )
        require_memory(self._floats(problem), f"n_boxes={self.n_boxes:,}", "Use fewer boxes.")
        return BoxRecursion(problem, self.n_boxes)
