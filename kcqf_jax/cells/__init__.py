"""The KCQF on cells.

The paper's filter weighs every trajectory for every run, and forgets all readings but its keys. Here the ensemble
is summarised once, before any data come: `past` advances it, `partition` groups it into cells at each row, and
`sums` keeps each cell's moments and the shares that pass between the cells of consecutive rows. A run then works
on the cells alone: `sensors` weighs them by the key readings, and `recursion` carries their weights on, so that
one condition stands for every older reading. `algorithm` puts these together.

Its nearest kin are the quantisation filters of Pagès and Pham (Bernoulli, 2005).
"""

from .method import CellKCQF
from .past import Past

__all__ = ["CellKCQF", "Past"]
