"""A law for each parameter, and the coordinates on the real line that stand for its values."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._support.calls import filter_jit
from .._support.checks import is_traced
from .._support.trees import updated
from .._support.types import Given, Parameter, RandomKey, Scalar, Tree
from ..distributions import Distribution, as_distribution, is_distribution
from ..distributions.foreign import Foreign
from ..distributions.libraries import family_of, log_density_of
from ..distributions.supports import Support, interval, support_of, support_of_constraint


class _Marginal(eqx.Module):
    """One leaf's prior. Without a law it is flat."""

    law: Distribution | None
    support: Support
    shape: tuple[int, ...] = eqx.field(static=True)

    def log_density(self, value: Parameter) -> Scalar:
        if self.law is None:
            return jnp.zeros(())
        # Every entry has a value, so nothing that serves readings with gaps need be compiled.
        terms = log_density_of(self.law.law, value) if isinstance(self.law, Foreign) else self.law.log_prob(value)
        return jnp.sum(terms)


def _marginal(name: str, given: Given) -> _Marginal:
    if family_of(given) == "ImproperUniform":
        return _Marginal(None, support_of_constraint(given.support, given.shape()), given.shape())
    if not is_distribution(given):
        raise TypeError(
            f"{name} must be a distribution, such as kx.Normal(0.0, std=1.0) or one of NumPyro's, but got {given!r}. "
            "Hold a known value fixed inside build."
        )
    law = as_distribution(name, given)
    if not law.has_density:
        raise ValueError(
            f"{name} must have a density, but this {type(given).__name__} has none. For bounds, use kx.Uniform. Hold "
            "a known value fixed inside build."
        )
    if law.discrete:
        raise ValueError(
            f"{name} must be continuous, but this {type(given).__name__} is discrete. Make that parameter a constant "
            "part of the state, or compare the evidence for each of its values."
        )
    return _Marginal(law, support_of(law), law.shape)


def _is_leaf(node: Given) -> bool:
    return is_distribution(node) or node is None


def _named(tree: Tree, is_leaf: Given = None) -> dict[str, Given]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree, is_leaf)}


class Prior(eqx.Module):
    """Its leaves are independent. The methods take and give pytrees with the parameters' structure."""

    marginals: list[_Marginal]
    structure: Tree = eqx.field(static=True)

    @staticmethod
    def of(prior: Tree) -> "Prior":
        """For parameters that only the prior describes. It must be proper, so that it can be drawn."""
        laws = _named(prior, is_distribution)
        if not laws:
            raise ValueError(f"prior must hold a distribution for each parameter, but got {prior!r}.")
        marginals = {name: _marginal(f"prior{name}", law) for name, law in laws.items()}
        if flat := [f"prior{name}" for name, marginal in marginals.items() if marginal.law is None]:
            raise ValueError(f"{flat[0]} must be a law that can be drawn, but is improper. Give it a wide one.")
        return Prior(list(marginals.values()), jax.tree.structure(prior, is_distribution))

    @staticmethod
    def for_fitting(prior: Tree, params: Tree) -> "Prior":
        """For these floats. A leaf of None is flat."""
        laws, values, marginals = _named(prior, _is_leaf), _named(params), []
        lacking = [f"prior{name}" for name in values if name not in laws]
        spare = [f"prior{name}" for name, law in laws.items() if name not in values and law is not None]
        if faults := [f"lacks {', '.join(lacking)}"] * bool(lacking) + [f"has {', '.join(spare)}"] * bool(spare):
            raise ValueError(
                f"prior must have a law, or None, for each float of params and for nothing else, but it "
                f"{' and '.join(faults)}."
            )
        for name, value in values.items():
            if laws[name] is None:
                marginal = _Marginal(None, interval(value.shape), value.shape)
            else:
                marginal = _marginal(f"prior{name}", laws[name])
            if marginal.shape != value.shape:
                raise ValueError(
                    f"prior{name} must have the shape {value.shape} of params{name}, but has {marginal.shape}. "
                    "kx.Independent makes a vector of one law."
                )
            marginals.append(updated(marginal, support=marginal.support.with_edges()))
            if not is_traced(inside := _is_inside(marginals[-1], value)) and not inside:
                raise ValueError(
                    f"params{name} must start inside the support of prior{name}, and not at its edge, but is {value}."
                )
        return Prior(marginals, jax.tree.structure(params))

    def _each(self, function: Given, tree: Tree) -> list[Parameter]:
        return list(map(function, self.marginals, self.structure.flatten_up_to(tree)))

    def values(self, coordinates: Tree) -> Tree:
        return self.structure.unflatten(self._each(lambda own, z: own.support.value(z), coordinates))

    def coordinates(self, values: Tree) -> Tree:
        return self.structure.unflatten(self._each(lambda own, value: own.support.coordinates(value), values))

    def log_density(self, values: Tree) -> Scalar:
        return jnp.stack(self._each(_Marginal.log_density, values)).sum()

    def log_density_of_coordinates(self, coordinates: Tree) -> Scalar:
        """It is -inf wherever it cannot be computed."""
        jacobians = self._each(lambda own, z: own.support.log_jacobian(z), coordinates)
        total = self.log_density(self.values(coordinates)) + jnp.stack(jacobians).sum()
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)

    def has_edges(self, sizes: list[int]) -> np.ndarray:
        """For each coordinate, given how many each leaf has."""
        marks = (np.ravel(own.support.has_edges()) for own in self.marginals)
        return np.concatenate([np.broadcast_to(mark, size) for mark, size in zip(marks, sizes, strict=True)])

    def sample(self, key: RandomKey) -> Tree:
        """One draw of the values."""
        keys = self.structure.unflatten(list(jax.random.split(key, len(self.marginals))))
        return self.structure.unflatten(self._each(lambda own, key: own.law.sample(key), keys))


@filter_jit
def _is_inside(marginal: _Marginal, value: Parameter) -> Given:
    """At an edge the map turns back, so there would be no gradient to start from."""
    found = marginal.support.value(marginal.support.coordinates(value))
    is_valid = jnp.isfinite(marginal.log_density(value)) & jnp.isfinite(found).all()
    return is_valid & ~marginal.support.is_at_an_edge(value)
