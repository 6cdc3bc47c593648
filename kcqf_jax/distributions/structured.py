"""The law of a pytree, with an independent law or a known value at each leaf."""

import itertools
import numbers
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, Int, Shaped

from .._support.checks import ANY_RANK, is_traced, parameter
from .._support.layout import Kind, Layout, Shape, kind_of
from .._support.types import ChannelMask, Given, RandomKey, ReadingVector, Scalar, Square, Tails, Tree, Truth, Vector
from .base import Distribution
from .bounded import Bounded
from .diffuse import Diffuse
from .foreign import Foreign, as_distribution, is_distribution
from .independent import Independent
from .rotation import RandomRotation


class Known(Distribution):
    """One value, for certain. It keeps its type, so that a count or a flag starts as one."""

    value: Shaped[Array, "..."]

    def __init__(self, name: str, value: Given) -> None:
        try:
            given = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        except (TypeError, ValueError):
            given = None
        if given is None or not (given.dtype.kind in "biu" or jnp.issubdtype(given.dtype, jnp.floating)):
            raise TypeError(
                f"{name} must be a distribution, such as kx.Normal(0.0, var=1.0), or a known number or array, "
                f"but got {value!r}. Make any other field of a module static."
            )
        floats, kind = parameter(name, value, ANY_RANK), kind_of(given.dtype)
        too_large = not is_traced(given) and np.any(given != given.astype(jnp.result_type(int)))
        self.value = floats if kind is Kind.FLOAT or too_large else jnp.asarray(given)

    @property
    def shape(self) -> Shape:
        return self.value.shape

    @property
    def independent(self) -> bool:
        return True

    @property
    def gaussian(self) -> bool:
        return True

    @property
    def has_density(self) -> bool:
        return False

    def sample(self, key: RandomKey, shape: Shape = ()) -> Float[Array, "..."]:
        return jnp.broadcast_to(self.value.astype(float), shape + self.shape)

    def moments(self) -> tuple[Vector, Square]:
        return self.channel_means(), jnp.zeros((self.size, self.size))

    def channel_means(self) -> Vector:
        return self.value.astype(float).reshape(-1)

    def channel_stds(self) -> Vector:
        return jnp.zeros(self.size)


def _is_law(node: Given) -> bool:
    return isinstance(node, Distribution)


class Structured(Distribution):
    """`parts` is the pytree of laws. As a distribution it is that of their draws, end to end."""

    parts: Tree

    @property
    def laws(self) -> list[Distribution]:
        return jax.tree.leaves(self.parts, is_leaf=_is_law)

    def _shares(self, *vectors: Shaped[Array, " size"]) -> Iterator[tuple]:
        """Each law, with its own entries of these vectors."""
        ends = np.cumsum([law.size for law in self.laws])[:-1]
        return zip(self.laws, *(jnp.split(vector, ends) for vector in vectors), strict=True)

    @property
    def shape(self) -> Shape:
        return (sum(law.size for law in self.laws),)

    @property
    def independent(self) -> bool:
        return all(law.independent for law in self.laws)

    @property
    def gaussian(self) -> bool:
        return all(law.gaussian for law in self.laws)

    @property
    def has_density(self) -> bool:
        return all(law.has_density for law in self.laws)

    @property
    def has_variance(self) -> bool:
        return all(law.has_variance for law in self.laws)

    @property
    def discrete(self) -> bool:
        return any(law.discrete for law in self.laws)

    @property
    def discrete_channels(self) -> Bool[np.ndarray, " size"]:
        return np.concatenate([law.discrete_channels for law in self.laws])

    @property
    def period(self) -> Vector | None:
        return joined_periods(self.laws)

    def finite_variance(self) -> Truth:
        return jnp.stack([law.finite_variance() for law in self.laws]).all()

    def sample(self, key: RandomKey, shape: Shape = ()) -> Float[Array, "..."]:
        pairs = zip(self.laws, jax.random.split(key, len(self.laws)), strict=True)
        return jnp.concatenate([law.sample(own, shape).reshape(*shape, law.size) for law, own in pairs], -1)

    def log_chance_of_choices(self, key: RandomKey, shape: Shape) -> Float[Array, "..."]:
        pairs = zip(self.laws, jax.random.split(key, len(self.laws)), strict=True)
        return jnp.stack([law.log_chance_of_choices(own, shape) for law, own in pairs]).sum(0)

    def moments(self) -> tuple[Vector, Square]:
        means, roots = zip(*(law.moments() for law in self.laws), strict=True)
        return jnp.concatenate(means), block_diag(*roots)

    def channel_means(self) -> Vector:
        return jnp.concatenate([law.channel_means() for law in self.laws])

    def channel_stds(self) -> Vector:
        return jnp.concatenate([law.channel_stds() for law in self.laws])

    def censored(self) -> ChannelMask | None:
        masks = [(law.censored(), law.size) for law in self.laws]
        if all(mask is None for mask, _ in masks):
            return None
        return jnp.concatenate([jnp.zeros(size, bool) if mask is None else mask for mask, size in masks])

    def channel_log_probs(self, values: ReadingVector) -> ReadingVector:
        return jnp.concatenate([law.channel_log_probs(own) for law, own in self._shares(values)])

    def marginal_log_prob(self, value: ReadingVector, read: ChannelMask) -> Scalar:
        return jnp.stack([law.marginal_log_prob(*own) for law, *own in self._shares(value, read)]).sum()

    def tails(self, value: Vector) -> Tails:
        below, above = zip(*(law.tails(own) for law, own in self._shares(value)), strict=True)
        return jnp.concatenate(below), jnp.concatenate(above)


def laws_by_channels(law: Distribution) -> list[tuple[slice, Distribution]]:
    """The law at each leaf, with the channels that it has. Any other law is one leaf."""
    if not isinstance(law, Structured):
        return [(slice(0, law.size), law)]
    ends = itertools.accumulate(own.size for own in law.laws)
    return [(slice(end - own.size, end), own) for own, end in zip(law.laws, ends, strict=True)]


def holds(tree: Tree, kind: type) -> bool:
    """Whether a law of that kind stands anywhere in the tree."""
    return any(isinstance(leaf, kind) for leaf in jax.tree.leaves(tree, lambda node: isinstance(node, kind)))


def diffuse_places(law: Distribution) -> Int[np.ndarray, " unknowns"]:
    """The entries of a start of which nothing is known."""
    laws = [own for _, own in laws_by_channels(law)]
    return np.flatnonzero(np.repeat([isinstance(own, Diffuse) for own in laws], [own.size for own in laws]))


def known_where_diffuse(law: Distribution) -> Distribution:
    """With zeros at those entries."""
    return jax.tree.map(
        lambda own: Known("initial", np.zeros(own.shape)) if isinstance(own, Diffuse) else own,
        law,
        is_leaf=lambda node: isinstance(node, Diffuse),
    )


def joined_periods(parts: list) -> Vector | None:
    """Of laws or noises that lie end to end."""
    if all(part.period is None for part in parts):
        return None
    return jnp.concatenate([jnp.zeros(part.size) if part.period is None else part.period for part in parts])


def kind_drawn(law: Distribution) -> Kind:
    if isinstance(law, Known):
        return kind_of(law.value.dtype)
    if isinstance(law, Independent):
        return kind_drawn(law.law)
    return law.kind if isinstance(law, Foreign) else Kind.INTEGER if law.discrete_channels.all() else Kind.FLOAT


def layout_of_law(law: Distribution) -> Layout:
    parts = law.parts if isinstance(law, Structured) else law
    rotations = [leaf for leaf, own in enumerate(jax.tree.leaves(parts, _is_law)) if isinstance(own, RandomRotation)]
    return Layout.of(parts, lambda leaf: (leaf.shape, kind_drawn(leaf)), _is_law).with_rotations(rotations)


def at_each_leaf(name: str, tree: Tree, convert: Callable[[str, Given], Given], is_leaf: Callable) -> Tree:
    """`convert(the leaf's name, the leaf)` throughout a tree that is not empty."""
    if not jax.tree.leaves(tree, is_leaf):
        return convert(name, tree if tree is None else repr(tree))
    return jax.tree.map_with_path(
        lambda path, leaf: convert(name + jax.tree_util.keystr(path), leaf), tree, is_leaf=is_leaf
    )


def _as_one_law(laws: Tree) -> Distribution:
    return laws if _is_law(laws) else Structured(laws)


def as_joint_law(name: str, given: Given) -> Distribution:
    """From a law, or a pytree of laws."""
    return _as_one_law(at_each_leaf(name, given, as_distribution, is_distribution))


def as_initial(given: Given) -> Distribution:
    """The same, where a leaf may be a known value. A list of numbers is one array."""

    def is_array(node: Given) -> bool:
        return isinstance(node, list) and all(isinstance(item, numbers.Real) or is_array(item) for item in node)

    def convert(name: str, leaf: Given) -> Distribution:
        if isinstance(leaf, Bounded) and leaf.change is not None:
            raise ValueError(f"{name} must have no change=, which is for a noise. Leave it out.")
        for kind in (Diffuse, RandomRotation):
            if holds(leaf, kind) and not isinstance(leaf, kind | Structured):
                raise ValueError(
                    f"{name} is a {type(leaf).__name__} that holds a kx.{kind.__name__}, which must be a leaf of "
                    "initial itself. For several, give a list or a dict of them."
                )
        return as_distribution(name, leaf) if is_distribution(leaf) else Known(name, leaf)

    return _as_one_law(at_each_leaf("initial", given, convert, lambda node: is_distribution(node) or is_array(node)))
