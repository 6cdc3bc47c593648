"""Let sequences of many lengths share a few compiled programs.

JAX compiles a program for each shape. The first few lengths that a filter meets get their own. After that, the
readings are padded to a power of two with unread rows, which the loops skip, and the results are cut back. Both are
done with NumPy, since JAX would compile even a slice again for each length. Inside `jit`, `vmap` or `grad` nothing is
padded.

Each length still compiles for itself in `sample_paths` and `advance`, with a mesh or with readings that were placed on
a device, with a method that is not `Stepwise`, with `KCQF(keys=)` or with "all" under noise with memory, and with a
`FractionalGaussian` or `Sampled` noise that has no `steps=`, or a `GaussianProcess` in time.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._support.tracing import outside_transformations
from .._support.trees import updated
from .._support.types import Given, Inputs, Tree
from ..method import Method, Stepwise
from ..method.abilities import is_stepwise
from ..model import Model
from ..noise import AR, FractionalGaussian, GaussianProcess, KarhunenLoeve, Noise, Sampled, Switching
from ..noise.base import shortest
from ..noise.white import Memoryless

_OWN_PROGRAMS = 3
_SHORTEST_PADDED = 64
_MOST_READINGS = 2**20  # beyond this the work outweighs a compilation
_MOST_REMEMBERED = 4096

# The first lengths of each kind of call, by its hash. They decide which program runs, and never the result.
_lengths_met: dict[int, set[int]] = {}


class Shape(NamedTuple):
    """Where the steps lie in a call's arguments, and how many there may be."""

    axis: int  # of the readings and the results
    inputs_axis: int
    ahead: int  # how many more rows the inputs have than the readings
    most_rows: int | None


class Padding(NamedTuple):
    """How to pad one call's arguments, and to cut its results back to `length` rows."""

    shape: Shape
    length: np.int32
    extra: int

    def added_to(self, model: Model, ys: Given, inputs: Inputs) -> tuple[Model, np.ndarray, Inputs]:
        """Unread rows for the readings. The inputs and the stamps repeat their last, at which the model is sound."""

        def pad(values: Given, axis: int, **how: Given) -> np.ndarray:
            return np.pad(np.asarray(values), [(0, self.extra * (i == axis)) for i in range(values.ndim)], **how)

        padded_inputs = jax.tree.map(lambda leaf: pad(leaf, self.shape.inputs_axis, mode="edge"), inputs)
        model = model if model._clock is None else updated(model, _clock=model._clock.padded(self.extra))
        return model, pad(ys, self.shape.axis, constant_values=np.nan), padded_inputs

    def cut_from(self, results: Tree) -> Tree:
        kept = (slice(None),) * self.shape.axis + (slice(self.length),)
        return jax.device_put(jax.tree.map(lambda leaf: np.asarray(leaf)[kept], results))


def padding_for(call: Tree, method: Method, model: Model, ys: Given, inputs: Inputs, shape: Shape) -> Padding | None:
    """None if the readings should go as they are. `call` holds all else that tells this call's program from others."""
    if not outside_transformations() or ys.ndim <= shape.axis or not 0 < ys.size <= _MOST_READINGS:
        return None
    length, arrays = ys.shape[shape.axis], jax.tree.leaves(inputs)
    if any(leaf.shape[shape.inputs_axis :][:1] != (length + shape.ahead,) for leaf in arrays):
        return None  # the error will give the shapes as the user has them
    kind = call, model if model._clock is None else (updated(model, _clock=None), model._clock.stamps.shape[:-2])
    if _has_own_program(kind, ys.shape[: shape.axis] + ys.shape[shape.axis + 1 :], length):
        return None
    noises = model.noises.values()
    if not (isinstance(method, Stepwise) and is_stepwise(method) and method.takes_padding(model)):
        return None
    if any(_depends_on_length(term) for noise in noises for term in noise.terms):
        return None
    if not all(_on_one_device(array) for array in (ys, *arrays)):
        return None
    limits = [limit - shape.ahead for limit in (shortest(*noises), shape.most_rows) if limit is not None]
    rows = min([max(1 << (length - 1).bit_length(), _SHORTEST_PADDED), *limits])
    return Padding(shape, np.int32(length), rows - length) if rows >= length else None


def _has_own_program(call: Tree, other_axes: tuple[int, ...], length: int) -> bool:
    """Whether this is one of the first lengths of its kind of call."""
    leaves, structure = jax.tree.flatten(call)
    kind = hash((structure, other_axes, *(leaf.shape if eqx.is_array(leaf) else leaf for leaf in leaves)))
    if len(_lengths_met) > _MOST_REMEMBERED:
        _lengths_met.clear()
    lengths = _lengths_met.setdefault(kind, set())
    if len(lengths) < _OWN_PROGRAMS:
        lengths.add(length)
    return length in lengths


def _on_one_device(array: Given) -> bool:
    """Only an array that JAX may place where it likes can go through NumPy unnoticed."""
    return not isinstance(array, jax.Array) or not array.committed


def _depends_on_length(noise: Noise) -> bool:
    """Whether a longer run could draw other values for the same rows."""
    if isinstance(noise, Memoryless):
        return _depends_on_length(noise.noise)
    if isinstance(noise, GaussianProcess) and noise.timed:
        return True
    if type(noise).bind in (FractionalGaussian.bind, Sampled.bind):
        return noise.length is None
    return type(noise).bind not in (Noise.bind, AR.bind, KarhunenLoeve.bind, Switching.bind)
