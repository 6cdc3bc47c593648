"""What a filter for bounded noise returns."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from ._support.checks import is_traced
from ._support.layout import Layout
from ._support.types import External, Given, StatusBits, Tree
from .estimate import Filtered, changed


@functools.partial(jax.tree_util.register_dataclass, data_fields=["lower", "upper", "status"], meta_fields=["angles"])
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SetEstimate(Filtered):
    """Bounds that are sure to hold the state at each step. Leading axes are (runs, steps), (steps,), or none online.

    Attributes:
        lower: the state's structure, with those axes before each leaf's own.
        upper: likewise.
        status: the bits of `kx.Status`; 0 is good.
        angles: the places in the flattened state of the components that are angles. Their bounds hold give or take
            whole turns, so one may lie beyond pi.

    Example:
        >>> tank = kx.Model(kx.Bounded(0.0, 9.0), lambda x, w, k, u: x + w, kx.Bounded(-0.1, 0.1), lambda x, k, u: x,
        ...                 kx.Bounded(-0.5, 0.5))
        >>> found = kx.run(kx.ZonotopeFilter(), tank, [4.0, 4.8])
        >>> print(f"{found.lower[-1]:.2f} to {found.upper[-1]:.2f}")
        4.30 to 4.60
    """

    lower: Tree
    upper: Tree
    status: StatusBits
    angles: tuple[int, ...] = ()

    @property
    def _layout(self) -> Layout:
        return Layout.of_arrays(self.lower, self.status.ndim)

    @property
    def width(self) -> Tree:
        """`upper` less `lower`."""
        return jax.tree.map(jnp.subtract, self.upper, self.lower)

    @property
    def middle(self) -> Tree:
        """The guess whose worst error is least. It is 0 where a bound is infinite."""

        def of_leaf(lower: jax.Array, upper: jax.Array) -> jax.Array:
            return jnp.where(upper - lower < jnp.inf, (lower + upper) / 2, 0)

        return jax.tree.map(of_leaf, self.lower, self.upper)

    def in_users_shapes(self, layout: Layout, angles: tuple[int, ...]) -> "SetEstimate":
        lower, upper = map(layout.as_floats().unpack, (self.lower, self.upper))
        return changed(self, lower=lower, upper=upper, angles=angles)

    def to_frame(self, index: Given = None, names: Given = None) -> External:
        """A pandas DataFrame with a row for each step, or for each (run, step), as `Estimate.to_frame` gives."""
        return self._frame({"lower": self.lower, "upper": self.upper}, {}, index, names)

    def __repr__(self) -> str:
        if not all(isinstance(a, np.ndarray | jax.Array) for a in jax.tree.leaves(self)):
            return f"SetEstimate(lower={self.lower!r}, upper={self.upper!r}, status={self.status!r})"
        if is_traced(self) or self.status.size == 0:
            return self._title()
        return "\n".join([self._title(), *self._last_lines(self.lower, "to", self.upper), self._status_line()])
