"""How a pytree lies in a vector.

Users name their states, noises and readings, and may give them any shape or make them whole numbers. The methods see
one vector of floats, with the leaves end to end in JAX's order, so a dict's keys sorted. All of this is static.
"""

import dataclasses
import enum
import itertools
import math
import numbers
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .draws import key_from_seed
from .types import Given, Tree

Shape = tuple[int, ...]


class Kind(enum.IntEnum):
    """What a leaf holds. Of the first three, each can hold those before it."""

    BOOL = 0
    INTEGER = 1
    FLOAT = 2
    KEY = 3  # as four pieces of 16 bits, which any float holds exactly


def kind_of(dtype: Given) -> Kind:
    return Kind.BOOL if dtype == np.bool_ else Kind.INTEGER if jnp.issubdtype(dtype, jnp.integer) else Kind.FLOAT


def _as_kind(values: Float[Array, "..."], kind: Kind) -> Array:
    match kind:
        case Kind.BOOL:
            return values > 0.5
        case Kind.INTEGER:
            return jnp.round(values).astype(int)
        case Kind.KEY:
            pieces = jnp.round(values).astype(jnp.uint32)
            return key_from_seed(pieces[..., :2] << 16 | pieces[..., 2:])
    return values


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf of a pytree lies in a vector, with its shape and its kind."""

    structure: Tree  # JAX's definition of the tree
    paths: tuple[tuple, ...]
    shapes: tuple[Shape, ...]
    kinds: tuple[Kind, ...]
    rotations: tuple[int, ...] = ()  # which leaves are quaternions, or in `of_errors` their three angles

    @staticmethod
    def of(
        tree: Tree, describe: Callable[[Given], tuple[Shape, Kind]], is_leaf: Callable[[Given], bool] | None = None
    ) -> "Layout":
        found, structure = jax.tree.flatten_with_path(tree, is_leaf)
        shapes, kinds = zip(*(describe(leaf) for _, leaf in found), strict=True)
        return Layout(structure, tuple(path for path, _ in found), shapes, kinds)

    @staticmethod
    def of_arrays(tree: Tree, leading: int = 0) -> "Layout":
        """For arrays that have `leading` axes before their own."""
        return Layout.of(tree, lambda leaf: (tuple(leaf.shape[leading:]), kind_of(leaf.dtype)))

    @staticmethod
    def of_shape(shape: Shape) -> "Layout":
        return Layout.of(0, lambda _: (tuple(shape), Kind.FLOAT))

    @property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def is_array(self) -> bool:
        return self.paths == ((),)

    @property
    def shape(self) -> Shape:
        """An array's own, and otherwise the vector's."""
        return self.shapes[0] if self.is_array else (self.size,)

    @property
    def whole(self) -> Bool[np.ndarray, " size"]:
        """Which entries are integers or bools."""
        return np.repeat([kind < Kind.FLOAT for kind in self.kinds], self.sizes)

    @property
    def starts_of_rotations(self) -> tuple[int, ...]:
        return tuple(sum(self.sizes[:leaf]) for leaf in self.rotations)

    @property
    def in_rotations(self) -> list[int]:
        """The places of all their entries."""
        starts = zip(self.rotations, self.starts_of_rotations, strict=True)
        return [start + entry for leaf, start in starts for entry in range(self.sizes[leaf])]

    @property
    def of_errors(self) -> "Layout":
        """That of the standard deviations, where a rotation has three angles."""
        shapes = tuple((3,) if leaf in self.rotations else shape for leaf, shape in enumerate(self.shapes))
        return dataclasses.replace(self, shapes=shapes)

    @property
    def labels(self) -> list[str]:
        """A name for each entry, such as "speed", "position_0" or "attitude_x"."""
        return [
            "_".join(map(str, [*(jax.tree_util.keystr((step,), simple=True) for step in path), *place]))
            for leaf, (path, shape) in enumerate(zip(self.paths, self.shapes, strict=True))
            for place in ("wxyz"[-shape[0] :] if leaf in self.rotations else np.ndindex(shape))
        ]

    def names(self, root: str) -> list[str]:
        """Each leaf as a user would write it, such as x['speed']."""
        return [root + jax.tree_util.keystr(path) for path in self.paths]

    def places_of(self, name: str, parts: Given) -> tuple[int, ...]:
        """Where some parts lie in the vector. Each is an index, one of `labels`, or the name of a whole leaf."""
        parts = [parts] if isinstance(parts, str | numbers.Integral) else list(parts)
        by_name = {label: [i] for i, label in enumerate(self.labels)} if parts else {}
        for path, end, size in zip(self.paths, itertools.accumulate(self.sizes), self.sizes, strict=True):
            for separator in "._":
                by_name[jax.tree_util.keystr(path, simple=True, separator=separator)] = list(range(end - size, end))
        places, total = [], self.size
        for part in parts:
            if isinstance(part, str) and part in by_name:
                places += by_name[part]
            elif isinstance(part, numbers.Integral) and not isinstance(part, bool) and part in range(-total, total):
                places.append(int(part) % self.size)
            else:
                named = "" if self.is_array else f" or names among {self.labels},"
                raise ValueError(f"{name} must hold indices below {self.size},{named} but got {part!r}.")
        return tuple(sorted(set(places)))

    def with_kinds(self, kinds: Sequence[Kind]) -> "Layout":
        return dataclasses.replace(self, kinds=tuple(kinds))

    def with_rotations(self, leaves: Sequence[int]) -> "Layout":
        return dataclasses.replace(self, rotations=tuple(leaves))

    def as_floats(self) -> "Layout":
        return self.with_kinds([max(kind, Kind.FLOAT) for kind in self.kinds])

    def leaves_of(self, name: str, tree: Tree, root: str = "") -> list[Given]:
        """What a tree of this structure holds at each leaf. For another structure, the error names the leaves."""
        try:
            return self.structure.flatten_up_to(tree)
        except (ValueError, TypeError):
            found = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is None or isinstance(node, list))
        theirs, ours = [root + jax.tree_util.keystr(path) for path, _ in found], self.names(root)
        lacking, spare = ([leaf for leaf in a if leaf not in b] for a, b in ((ours, theirs), (theirs, ours)))
        faults = [f"lacks {', '.join(lacking)}"] * bool(lacking) + [f"has {', '.join(spare)}"] * bool(spare)
        if theirs == [root] or not faults:
            faults = [f"is {jax.tree.structure(tree) if theirs != [root] else 'one array'} and not {self.structure}"]
        raise ValueError(f"{name} must have the leaves {', '.join(ours)}, but it {' and '.join(faults)}.")

    def pack(self, tree: Tree) -> Float[Array, "... size"]:
        """The leaves end to end, behind any leading axes that they share."""
        leaves = [jnp.asarray(leaf, float) for leaf in self.structure.flatten_up_to(tree)]
        leading = leaves[0].shape[: leaves[0].ndim - len(self.shapes[0])]
        flat = [leaf.reshape(*leading, size) for leaf, size in zip(leaves, self.sizes, strict=True)]
        return flat[0] if len(flat) == 1 else jnp.concatenate(flat, -1)

    def unpack(self, values: Float[Array, "... size"]) -> Tree:
        bounds = itertools.pairwise([0, *itertools.accumulate(self.sizes)])
        leaves = [
            _as_kind(values[..., start:end].reshape(values.shape[:-1] + shape), kind)
            for (start, end), shape, kind in zip(bounds, self.shapes, self.kinds, strict=True)
        ]
        return self.structure.unflatten(leaves)
