"""Find out what `measurement` returns, and what the channels of a reading are."""

import contextlib
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._support.layout import Layout
from .._support.trees import updated
from .._support.types import Given, Inputs, Tree
from ..distributions.structured import layout_of_law
from ..model import Model
from ..noise import Dependent, LogDensity, Noise, Reading
from ..noise.bundle import layout_of_noise
from ..status import warn
from .tracing import MISTAKES, described, shape_of_leaf, traced


class Sensing(NamedTuple):
    prediction: Layout  # of what `measurement` returns
    reading: Layout
    alike: bool = True  # whether the prediction has an entry for each channel, which is that reading without noise
    fields: Layout | None = None  # of a named tuple, or of a `Reading`'s matrix. `reading` is then a plain vector.


def _is_named(layout: Layout) -> bool:
    return not layout.is_array and isinstance(layout.paths[0][0], jax.tree_util.DictKey)


def _fields_of(layout: Layout) -> Layout | None:
    """The layout, if it is that of a named tuple."""
    return layout.as_floats() if hasattr(layout.structure.unflatten(layout.sizes), "_fields") else None


def channels_of(drawn: Layout) -> Layout:
    """A dict keeps its names, and anything else is a scalar or a vector."""
    return (
        drawn.as_floats()
        if _is_named(drawn)
        else Layout.of_shape(drawn.shape if len(drawn.shape) < 2 else (drawn.size,))
    )


def _layout_of_result(result: Tree, is_leaf: Given = None) -> Layout:
    def shape(path: tuple, leaf: Given) -> jax.ShapeDtypeStruct:
        return shape_of_leaf(f"What measurement returns{' at ' * bool(path)}{jax.tree_util.keystr(path)}", leaf)

    if not jax.tree.leaves(result):
        raise TypeError(f"measurement must return an array or a dict, but returned {result!r}.")
    return Layout.of_arrays(jax.tree.map_with_path(shape, result, is_leaf=is_leaf))


def _as_channels(result: Tree) -> Layout:
    return _layout_of_result(result, lambda node: not isinstance(node, dict)).as_floats()


def _drawn_given(noise: Dependent, prediction: Layout, u: Inputs) -> Layout:
    traced("measurement_noise", noise.function, u, predicted=prediction)
    law = eqx.filter_eval_shape(lambda: noise.given(prediction.unpack(jnp.ones(prediction.size)), jnp.int32(1), u))
    if any(getattr(part, "density_shape", ()) is None for part in getattr(law, "laws", [law])):
        raise ValueError("measurement_noise returned a law with no density. Give it a log_prob method.")
    return layout_of_law(law)


def _check_match(channels: Layout, drawn: Layout) -> None:
    if _is_named(channels) and _is_named(drawn):
        sizes = channels.leaves_of("measurement_noise", drawn.structure.unflatten(drawn.sizes))
        for name, size, shape, own in zip(channels.names(""), sizes, channels.shapes, channels.sizes, strict=True):
            if size != own:
                raise ValueError(
                    f"measurement_noise{name} has size {size}, but measurement returns shape {shape} there."
                )
    elif _is_named(drawn):
        raise ValueError(
            f"measurement_noise has the channels {', '.join(drawn.names(''))}, but measurement returns no dict. "
            "Return a dict with those names."
        )
    elif min(len(drawn.shape), len(channels.shape)) > 1 and drawn.shape != channels.shape:
        raise ValueError(
            f"measurement_noise has shape {drawn.shape}, but measurement returns shape {channels.shape}. Give the "
            f"noise that shape, as in kx.Normal(jnp.zeros({channels.shape}), var=1.0)."
        )
    elif drawn.size != channels.size:
        returned = f"the channels {channels.labels}" if _is_named(channels) else f"shape {channels.shape}"
        raise ValueError(
            f"measurement_noise has size {drawn.size}, but measurement returns {returned}. Give the noise one entry "
            f"per channel, as in kx.Normal(jnp.zeros({channels.size}), var=1.0), or for named channels a dict."
        )


def _for_a_reading_law(noise: Reading, result: Tree, u: Inputs) -> Sensing:
    if not isinstance(result, dict):
        with contextlib.suppress(*MISTAKES):
            channels = _as_channels(result)
            drawn = _drawn_given(noise, channels, u)
            if drawn.is_array and drawn.size == channels.size and len(channels.shape) < 2:
                return Sensing(channels, channels, fields=_fields_of(_layout_of_result(result)))
    prediction = _layout_of_result(result)
    drawn = _drawn_given(noise, prediction, u)
    # `simulate` has always given these readings as vectors, so their own shape is only a second form.
    fields = drawn.as_floats() if len(drawn.shape) > 1 else _fields_of(drawn)
    return Sensing(prediction, channels_of(drawn), alike=False, fields=fields)


def after_encoder(noise: LogDensity) -> LogDensity:
    """The sensor as the methods see it, for readings that the drivers have encoded."""
    if noise.encoder is None or noise.layout is None:
        return updated(noise, encoder=None)
    try:
        encoded = eqx.filter_eval_shape(noise.encoded, jnp.ones(noise.layout.size))
        return updated(noise, encoder=None, layout=Layout.of_arrays(encoded).as_floats())
    except (*MISTAKES, IndexError, KeyError, AttributeError) as error:
        raise ValueError(
            f"encoder must turn one reading into arrays, but failed for {described('y', noise.layout)}: {error}\n"
            "Write it for a single reading. For a batch of runs, use kx.run_batch or batched=True."
        ) from error


def _for_a_log_density(noise: LogDensity, result: Tree, u: Inputs) -> Sensing:
    prediction = _layout_of_result(result)
    if noise.layout is not None:
        value = traced("f", noise.function, u, predicted=prediction, y=noise.layout)
        if (returned := shape_of_leaf("What the f of kx.noise.LogDensity returns", value)).size != 1:
            raise ValueError(
                f"The f of kx.noise.LogDensity must return a scalar, but returned shape {returned.shape} for "
                f"{described('y', noise.layout)}. Sum over the reading's entries. For a batch, use kx.run_batch."
            )
    return Sensing(prediction, noise.layout or Layout.of_shape(()), alike=False)


def sensing_of(model: Model, noise: Noise, state: Layout, u: Inputs) -> Sensing:
    def with_its_order(result: Given) -> Tree:
        return result, list(result) if isinstance(result, dict) else []

    result, written = traced("measurement", model.measurement, u, with_its_order, x=state)
    if isinstance(noise, LogDensity):
        return _for_a_log_density(noise, result, u)
    if isinstance(noise, Reading):
        return _for_a_reading_law(noise, result, u)
    channels = _as_channels(result)
    drawn = _drawn_given(noise, channels, u) if isinstance(noise, Dependent) else layout_of_noise(noise)
    _check_match(channels, drawn)
    if written and written != list(result) and not _is_named(drawn):
        warn(
            f"measurement_noise has no names, so its entries go to the channels in sorted order: {channels.labels}. "
            "Give it as a dict, or write the measurement's dict in that order."
        )
    fields, of_noise = _fields_of(_layout_of_result(result)), _fields_of(drawn)
    if fields and of_noise and fields.labels != of_noise.labels and set(fields.labels) == set(of_noise.labels):
        raise ValueError(
            f"measurement_noise has the channels {of_noise.labels}, but measurement returns them in the order "
            f"{fields.labels}. Use one named tuple for both."
        )
    return Sensing(channels, channels, fields=fields or (None if _is_named(channels) else of_noise))
