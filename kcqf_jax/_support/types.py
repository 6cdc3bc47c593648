"""Names for the arrays and pytrees that the package hands around.

A name in a shape means the same everywhere: `n` is the size of the state, `channels` that of a reading and
`size` that of a law or a noise. `d` counts key readings. Samples always lie along the last axis.
"""

from typing import Any, TypeAlias

from jaxtyping import Array, Bool, Float, Int, Key

Scalar: TypeAlias = Float[Array, ""]
Values: TypeAlias = Float[Array, "*shape"]  # any shape, but the same one throughout a signature
Truth: TypeAlias = Bool[Array, ""]
Row: TypeAlias = Int[Array, ""]
Channel: TypeAlias = Int[Array, ""] | int
Parameter: TypeAlias = Float[Array, "..."]  # of a law: a scalar, or an entry for each channel
StatusBits: TypeAlias = Int[Array, "..."]
RandomKey: TypeAlias = Key[Array, ""]
MaybeKey: TypeAlias = RandomKey | None  # None for a method that draws nothing
Vector: TypeAlias = Float[Array, " size"]
Square: TypeAlias = Float[Array, "size size"]

Tails: TypeAlias = tuple[Vector, Vector]  # each channel's chance of a smaller value, and of a larger
StateVector: TypeAlias = Float[Array, " n"]
ReadingVector: TypeAlias = Float[Array, " channels"]
ChannelMask: TypeAlias = Bool[Array, " channels"]
Series: TypeAlias = Float[Array, "steps channels"]
Batch: TypeAlias = Float[Array, "runs steps channels"]
PerStep: TypeAlias = Float[Array, "..."]  # a result: axes for runs and steps, if any, and then its own

States: TypeAlias = Float[Array, "n samples"]
Prediction: TypeAlias = Float[Array, " predictions"]  # what `measurement` gave: as a rule, one for each channel
Predicted: TypeAlias = Float[Array, "predictions samples"]
WholeRuns: TypeAlias = Float[Array, "steps n paths"]
NoiseValues: TypeAlias = Float[Array, "size samples"]
NoiseRows: TypeAlias = Float[Array, "rows size samples"]
PerSample: TypeAlias = Float[Array, " samples"]
SampleMask: TypeAlias = Bool[Array, " samples"]

# Values that really can be anything.
Inputs: TypeAlias = Any  # the user's `inputs`, or one row of them
Memory: TypeAlias = Any  # the pytree of arrays that a noise or a method carries from row to row
Tree: TypeAlias = Any  # any pytree
Given: TypeAlias = Any  # what a user passed or a user's function returned, before it is checked
External: TypeAlias = Any  # an object of a library that we do not depend on
