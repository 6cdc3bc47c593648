"""The one description of a sensor's noise.

A reading's channels fall into blocks, one for each leaf of a pytree of noises. A block's noise is a sum of independent
terms, and `terms` sorts each by what is known of it. A family of filters says which kinds it can use, and gets back
the term to weigh by and the rest. What it does with those is its own arithmetic.

One term of a block may be a function of the prediction. `Observation` evaluates those, and gives the law of a reading.
`drawn` is the division that the KCQFs use, and `regression` predicts a row's errors from older ones.
"""

from .description import LawAt, Observation, channels_of, entries_of, fixed_law, of_blocks
from .terms import TermKind, has_function, kind_of

__all__ = [
    "LawAt",
    "Observation",
    "TermKind",
    "channels_of",
    "entries_of",
    "fixed_law",
    "has_function",
    "kind_of",
    "of_blocks",
]
