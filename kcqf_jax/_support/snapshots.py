"""Hold a user's plain object, whose attributes may change, as static data.

JAX would know such an object by its identity alone, and go on using the program that it compiled for the old
attributes. A snapshot copies the object, and is equal to another only if the attributes were the same.
"""

import contextlib
import copy
import hashlib
import inspect
import numbers
from collections.abc import Hashable, Mapping

import jax
import numpy as np

from .checks import is_traced
from .types import Given

_DEEPEST = 5


class _Itself:
    """Compares by identity, and keeps its object alive so that no other can take that identity."""

    def __init__(self, value: Given) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Itself) and other.value is self.value


def _attributes(value: Given) -> dict[str, Given]:
    """The object's own, and the plain data of its classes."""
    found = {}
    for kind in reversed(type(value).__mro__):
        for name, entry in vars(kind).items():
            if inspect.ismemberdescriptor(entry):  # a slot
                found[name] = getattr(value, name, None)
            elif isinstance(entry, numbers.Number | np.ndarray | jax.Array | list) and not name.startswith("__"):
                found[name] = entry
    return found | getattr(value, "__dict__", {})


def _contents(value: Given, depth: int = 0) -> Hashable:
    """A summary that changes when the value does."""
    if value is None or isinstance(value, numbers.Number | str | bytes):
        return type(value), repr(value)
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.dtype.str, value.shape, hashlib.sha256(np.ascontiguousarray(value).tobytes()).digest()
    if depth < _DEEPEST and isinstance(value, Mapping):
        return tuple((repr(name), _contents(entry, depth + 1)) for name, entry in value.items())
    if depth < _DEEPEST and isinstance(value, list | tuple):
        return tuple(_contents(entry, depth + 1) for entry in value)
    if depth >= _DEEPEST or not _holds_data(value) or is_traced(value):
        return _Itself(value)
    return _Itself(value), _contents(_attributes(value), depth + 1)


def _copied(value: Given, depth: int = 0) -> Given:
    """A copy of all that `_contents` looks at, since an array or a list may be changed in place."""
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.copy()
    if depth >= _DEEPEST or not _holds_data(value):
        return value
    if type(value) in (dict, list, tuple):
        if isinstance(value, dict):
            return {name: _copied(entry, depth + 1) for name, entry in value.items()}
        entries: Given = [_copied(entry, depth + 1) for entry in value]
        return type(value)(entries)
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return type(value)(*(_copied(entry, depth + 1) for entry in value))
    if depth > 0 and not _is_users(value):
        return value
    try:
        kept = copy.copy(value)
    except (TypeError, copy.Error):
        return value
    for name, entry in _attributes(value).items() if kept is not value else ():
        with contextlib.suppress(AttributeError, TypeError):
            if (own := _copied(entry, depth + 1)) is not entry:
                object.__setattr__(kept, name, own)
    return kept


def _holds_data(value: Given) -> bool:
    """False for code, and for JAX's arrays, which never change."""
    is_code = inspect.isroutine(value) or inspect.isclass(value) or inspect.ismodule(value)
    return not (is_code or isinstance(value, jax.Array))


def _is_users(value: Given) -> bool:
    return type(value).__module__.partition(".")[0] not in ("jax", "jaxlib", "numpy", "functools", "builtins")


@jax.tree_util.register_static
class Snapshot:
    """`value` is a copy of the object as it was. Calling the snapshot calls that copy."""

    def __init__(self, value: Given) -> None:
        owner = value.__self__ if inspect.ismethod(value) else value
        self._contents = getattr(value, "__func__", None), _contents(owner)
        self._hash = hash(self._contents)
        kept = _copied(owner)
        self.value: Given = value.__func__.__get__(kept) if inspect.ismethod(value) else kept
        self.__wrapped__ = self.value  # for its signature

    def __call__(self, *arguments: Given, **options: Given) -> Given:
        return self.value(*arguments, **options)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return other is self or (isinstance(other, Snapshot) and other._contents == self._contents)

    def __repr__(self) -> str:
        return repr(self.value)


def may_change(function: Given) -> bool:
    """Whether this callable is an object, or a method of one, that is known only by its identity."""
    owner = function.__self__ if inspect.ismethod(function) else function
    if inspect.isroutine(owner) or inspect.isclass(owner) or hasattr(owner, "__wrapped__"):
        return False
    return _is_users(owner) and type(owner).__hash__ in (None, object.__hash__)
