"""The Key Conditional Quotient Filter.

Draw trajectories from the prior (`ensemble`), choose a few key readings for each step (`selection`,
`auto`), weight each trajectory by the density of its errors at those keys (`errors`), and take weighted
moments (`quotient`). `streaming` does so a row at a time over a `window`; `stored` keeps every row;
`full` conditions on every reading.
"""

from .method import KCQF

__all__ = ["KCQF"]
