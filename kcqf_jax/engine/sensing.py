"""Find out what `measurement` returns, and what the channels of a reading are."""

import contextlib
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._support.layout import Kind, Layout
from .._support.trees import updated
from .._support.types import Given, Inputs, Tree
from ..continuous import AtTime
from ..distributions.compound import is_gaussian_or_wrapped
from ..distributions.structured import layout_of_law
from ..model import Model
from ..noise import Dependent, LogDensity, Noise, Reading
from ..noise.bundle import Bundle, layout_of_noise, leaves_of_noise
from ..noise.white import Signature
from ..observation import Observation, has_function
from ..status import warn
from .tracing import MISTAKES, described, shape_of_leaf, traced


class Sensing(NamedTuple):
    noise: Noise  # in which each function has its signature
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


def _traced_function(name: str, term: Dependent, prediction: Layout, u: Inputs) -> tuple[Dependent, Layout]:
    """The term with its signature, and the layout of what its law draws."""
    traced(name, term.function, u, predicted=prediction)
    law = eqx.filter_eval_shape(lambda: term.given(prediction.unpack(jnp.ones(prediction.size)), jnp.int32(1), u))
    if any(getattr(part, "density_shape", ()) is None for part in getattr(law, "laws", [law])):
        raise ValueError(f"{name} returned a law with no density. Give it a log_prob method.")
    signature = Signature(prediction, law.shape, is_gaussian_or_wrapped(law), law.independent)
    return updated(term, _signature=signature), layout_of_law(law)


def _check_match(name: str, channels: Layout, drawn: Layout) -> None:
    if _is_named(channels) and _is_named(drawn):
        sizes = channels.leaves_of(name, drawn.structure.unflatten(drawn.sizes))
        for leaf, size, shape, own in zip(channels.names(""), sizes, channels.shapes, channels.sizes, strict=True):
            if size != own:
                raise ValueError(f"{name}{leaf} has size {size}, but measurement returns shape {shape} there.")
    elif _is_named(drawn):
        raise ValueError(
            f"{name} has the channels {', '.join(drawn.names(''))}, but measurement returns no dict. "
            "Return a dict with those names."
        )
    elif min(len(drawn.shape), len(channels.shape)) > 1 and drawn.shape != channels.shape:
        raise ValueError(
            f"{name} has shape {drawn.shape}, but measurement returns shape {channels.shape}. Give the "
            f"noise that shape, as in kx.Normal(jnp.zeros({channels.shape}), var=1.0)."
        )
    elif drawn.size != channels.size:
        returned = f"the channels {channels.labels}" if _is_named(channels) else f"shape {channels.shape}"
        raise ValueError(
            f"{name} has size {drawn.size}, but measurement returns {returned}. Give the noise one entry "
            f"per channel, as in kx.Normal(jnp.zeros({channels.size}), var=1.0), or for named channels a dict."
        )


def _for_a_reading_law(name: str, noise: Reading, result: Tree, u: Inputs) -> Sensing:
    if not isinstance(result, dict):
        with contextlib.suppress(*MISTAKES):
            channels = _as_channels(result)
            term, drawn = _traced_function(name, noise, channels, u)
            if drawn.is_array and drawn.size == channels.size and len(channels.shape) < 2:
                return Sensing(term, channels, channels, fields=_fields_of(_layout_of_result(result)))
    prediction = _layout_of_result(result)
    term, drawn = _traced_function(name, noise, prediction, u)
    # `simulate` has always given these readings as vectors, so their own shape is only a second form.
    fields = drawn.as_floats() if len(drawn.shape) > 1 else _fields_of(drawn)
    return Sensing(term, prediction, channels_of(drawn), alike=False, fields=fields)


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
    reading = noise.layout or Layout.of_shape(())
    return Sensing(updated(noise, _signature=Signature(prediction, (reading.size,))), prediction, reading, alike=False)


def _for_added_errors(name: str, noise: Noise, result: Tree, written: list[str], u: Inputs) -> Sensing:
    channels = _as_channels(result)
    if (function := Observation(noise).function) is None:
        drawn = layout_of_noise(noise)
    else:
        term, drawn = _traced_function(name, function, channels, u)
        noise = noise.map_terms(lambda own: term if own is function else own)
        if any(own.size != term.size for own in noise.terms):
            shapes = [own.shape for own in noise.terms]
            raise ValueError(f"The terms of the Sum in {name} must have one size, but have shapes {shapes}.")
    _check_match(name, channels, drawn)
    if written and written != list(result) and not _is_named(drawn):
        warn(
            f"{name} has no names, so its entries go to the channels in sorted order: {channels.labels}. "
            "Give it as a dict, or write the measurement's dict in that order."
        )
    fields, of_noise = _fields_of(_layout_of_result(result)), _fields_of(drawn)
    if fields and of_noise and fields.labels != of_noise.labels and set(fields.labels) == set(of_noise.labels):
        raise ValueError(
            f"{name} has the channels {of_noise.labels}, but measurement returns them in the order "
            f"{fields.labels}. Use one named tuple for both."
        )
    return Sensing(noise, channels, channels, fields=fields or (None if _is_named(channels) else of_noise))


def _for_one_noise(name: str, noise: Noise, result: Tree, written: list[str], u: Inputs) -> Sensing:
    if isinstance(noise, LogDensity):
        return _for_a_log_density(noise, result, u)
    if isinstance(noise, Reading):
        return _for_a_reading_law(name, noise, result, u)
    return _for_added_errors(name, noise, result, written, u)


def _leaf_by_leaf(noise: Bundle, result: Tree, u: Inputs) -> Sensing:
    """For a dict of noises in which some are functions. Each goes with the prediction's entry of its name."""
    leaves = Layout.of(noise.parts, lambda _: ((), Kind.FLOAT), lambda node: isinstance(node, Noise))
    if not _is_named(leaves):
        raise TypeError(
            f"measurement_noise must be a dict if some of its leaves are functions, but got {leaves.structure}. Name "
            "the channels, there and in what measurement returns."
        )
    names, parts = leaves.names("measurement_noise"), leaves.leaves_of("What measurement returns", result)
    each = [_for_one_noise(*own, [], u) for own in zip(names, leaves_of_noise(noise), parts, strict=True)]

    def together(layouts: list[Layout]) -> Layout:
        shapes = jax.eval_shape(lambda: [layout.unpack(jnp.ones(layout.size)) for layout in layouts])
        return Layout.of_arrays(leaves.structure.unflatten(shapes))

    layouts = together([own.prediction for own in each]), together([own.reading for own in each])
    return Sensing(
        Bundle(leaves.structure.unflatten([own.noise for own in each])), *layouts, all(s.alike for s in each)
    )


def sensing_of(model: Model, noise: Noise, state: Layout, u: Inputs) -> Sensing:
    def with_its_order(result: Given) -> Tree:
        return result, list(result) if isinstance(result, dict) else []

    function, k = model.measurement, "when" if model.timed else "k"
    function, k = (function.function, "t") if isinstance(function, AtTime) else (function, k)
    result, written = traced("measurement", function, u, with_its_order, k, x=state)
    if isinstance(noise, Bundle) and has_function(noise):
        return _leaf_by_leaf(noise, result, u)
    return _for_one_noise("measurement_noise", noise, result, written, u)
