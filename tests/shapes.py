"""Check the package's shape annotations at run time."""

import typing

from beartype import beartype
from jaxtyping import AbstractArray


def _names_an_array(annotation):
    if isinstance(annotation, type) and issubclass(annotation, AbstractArray):
        return True
    return any(_names_an_array(part) for part in typing.get_args(annotation))


def arrays_only(function):
    """Other arguments are left to the package, whose own error messages the tests must see."""
    if function.__qualname__ == "Estimate.__init__":  # JAX calls it with placeholders for the arrays
        return function
    function.__annotations__ = {name: hint for name, hint in function.__annotations__.items() if _names_an_array(hint)}
    return beartype(function) if function.__annotations__ else function
