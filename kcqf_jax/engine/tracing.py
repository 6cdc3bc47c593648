"""Trace a user's function on shapes alone.

A mistake in it then gets an error in the user's terms, and not one from deep inside a filter.
"""

import contextlib
import inspect
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp

from .._support.clock import When
from .._support.layout import Kind, Layout
from .._support.types import Given, Inputs, Tree

MISTAKES = (TypeError, ValueError)  # all that `traced` raises


def described(label: str, layout: Layout) -> str:
    kinds = ["" if kind is Kind.FLOAT and layout.is_array else f" ({kind.name.lower()})" for kind in layout.kinds]
    shapes = [() if kind is Kind.KEY else shape for shape, kind in zip(layout.shapes, layout.kinds, strict=True)]
    return ", ".join(f"{n} of shape {s}{k}" for n, s, k in zip(layout.names(label), shapes, kinds, strict=True))


def indexes_by_name(error: Exception) -> bool:
    """Whether a function failed on something like u["push"], where it was given an array."""
    return "string index" in str(error)


def _check_signature(name: str, function: Callable[..., Given], labels: list[str]) -> None:
    try:
        signature = inspect.signature(getattr(function, "func", function))
        signature.bind(*getattr(function, "args", ()), *labels, **getattr(function, "keywords", {}))
    except TypeError as error:
        raise TypeError(
            f"{name} has the wrong arguments ({error}). It is called as {name}({', '.join(labels)}), so it must take "
            "all of these, even those it ignores."
        ) from None
    except ValueError:  # a built-in without a signature
        pass


def traced(
    name: str,
    function: Callable[..., Given],
    u: Inputs,
    keep: Callable[[Given], Tree] | None = None,
    k: str = "k",
    **layouts: Layout,
) -> Tree:
    """The shapes of function(*arguments with these layouts, k, u), or of `keep` of that.

    `k` names that argument, and may also be "when" or "t".
    """
    labels = [*layouts, k, "u"]
    _check_signature(name, function, labels)

    def result() -> Tree:
        arguments = [layout.unpack(jnp.ones(layout.size)) for layout in layouts.values()]
        row = jnp.asarray(1, jnp.int32)
        value = function(*arguments, row if k == "k" else jnp.ones(()) if k == "t" else When(row, *jnp.ones(2)), u)
        return value if keep is None else keep(value)

    call = f"{name}({', '.join(labels)})"
    try:
        return eqx.filter_eval_shape(result)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{call} hands a JAX tracer to NumPy, math or a Python `if`. Use jax.numpy (jnp.sin and not "
            "np.sin), jnp.where for a branch, and jnp.asarray on a table that k or the state indexes."
        ) from error
    except (*MISTAKES, IndexError, KeyError, AttributeError, FutureWarning) as error:
        given = ", ".join(described(label, layout) for label, layout in layouts.items())
        cause, cure = str(error), "Check the sizes of initial and of the noise against what the function expects."
        if u is None and "None" in cause:
            cure = "It seems to use u, which is None: pass inputs= (or u= to kx.start and kx.step)."
        elif k == "k" and any(
            f"attribute '{field}'" in cause or f"attribute {field}" in cause for field in When._fields
        ):
            cure = "It seems to expect `when` in place of k. Give the Model timed=True."
        elif k == "when" and "When" in cause:
            cure = "With timed=True it gets `when` in place of k. Use when.row, when.time or when.interval."
        elif indexes_by_name(error):
            cure = (
                "It asks an array for a name. If that is u, pass inputs as a dict or as a frame with that column, "
                "and take all its columns by name. If it is x or w, give initial or process_noise as a dict."
            ) + " In a dict of noises, predicted is already the entry of that name." * name.startswith(
                "measurement_noise["
            )
        elif isinstance(error, KeyError):
            of_inputs = f" The inputs have {list(u)}." if isinstance(u, dict) else ""
            cause, cure = f"there is no leaf {error}.", f"Use the names that the model gives.{of_inputs}"
        elif "Indexer must have integer" in cause:
            cure = "A leaf that indexes an array must start as an integer in initial, and be returned as one."
        raise (TypeError if isinstance(error, TypeError) else ValueError)(
            f"{call} failed for {given}: {cause}\n{cure}"
        ) from error


def shape_of_leaf(name: str, leaf: Given) -> jax.ShapeDtypeStruct:
    """Of a number, an array, or a list of them that a traced function returned."""
    parts = jax.tree.leaves(leaf)
    if parts and all(hasattr(part, "shape") or isinstance(part, bool | int | float) for part in parts):
        with contextlib.suppress(*MISTAKES):
            shape = jax.eval_shape(jnp.asarray, leaf)
            if jnp.isdtype(shape.dtype, ("bool", "integral", "real floating")):
                return shape
    raise TypeError(f"{name} must be a real number or an array of them, but got {leaf!r}.")
