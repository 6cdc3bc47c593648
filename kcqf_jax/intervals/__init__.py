"""Interval arithmetic on JAX functions: bounds that are sure to hold a function's results, for all arguments in a box.

`programs` traces a function and follows its operations, each by one of the `rules`. Those work on `values`, which pair
an interval from `arithmetic` with a line that bounds the Jacobian's effect. `functions` has sin, exp and their kind.

The bounds hold both the exact result and whatever the compiled function gives in floats. No rounding mode can be set,
so each operation widens its result by more than the rounding of any order of sums, of fused products, and of a
division that is turned into a product. An argument at which the function is NaN does not count.
"""

from .arithmetic import Interval
from .programs import Linearised, bounded, linearised

__all__ = ["Interval", "Linearised", "bounded", "linearised"]
