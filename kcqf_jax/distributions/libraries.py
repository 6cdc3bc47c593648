"""Make a law of NumPyro's or distreqx's do what it says.

Both trust their caller. Outside the support, or at an invalid parameter, their formulas give finite nonsense. Some
lose every digit in float32 at large counts, and distreqx gives several channels one draw if its parameters differ in
shape. Laws nest, so each mend goes through all the laws inside a wrapper.
"""

import copy
import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._support.types import External, Given, RandomKey, Vector
from .special import (
    beta_binomial_log_mass,
    beta_log_density,
    binomial_log_mass,
    gamma_log_density,
    negative_binomial_log_mass,
    poisson_log_mass_or_zero,
)

_COUNTING = ("Binomial", "BetaBinomial", "Multinomial", "DirichletMultinomial")
_POSITIVE_IN_DISTREQX = ("concentration", "rate", "alpha", "beta", "scale")
_ELEMENTWISE_IN_DISTREQX = ("Normal", "Logistic", "Gamma", "Beta", "Uniform", "Bernoulli")


def _library(law: External) -> str | None:
    """That of the law's class, or of one that it derives from."""
    homes = (kind.__module__.partition(".")[0] for kind in type(law).__mro__)
    return next((home for home in homes if home in ("numpyro", "distreqx")), None)


def family_of(law: External) -> str | None:
    """None for a user's own class, which may do anything under any name."""
    return type(law).__name__ if type(law).__module__.partition(".")[0] in ("numpyro", "distreqx") else None


def _is_law(node: Given) -> bool:
    return _library(node) is not None and hasattr(node, "log_prob")


def _inner_laws(law: External) -> list[External]:
    return list(filter(_is_law, jax.tree.leaves(list(getattr(law, "__dict__", {}).values()), _is_law)))


def _with(law: External, **attributes: Given) -> External:
    changed = copy.copy(law)
    for name, value in attributes.items():
        object.__setattr__(changed, name, value)
    return changed


def _throughout(change: Callable[[External], External], law: External) -> External:
    """The law with `change` made to it and to every law within it, innermost first."""
    if not _is_law(law):
        return law
    inner = {
        name: jax.tree.map(functools.partial(_throughout, change), value, is_leaf=_is_law)
        for name, value in vars(law).items()
        if any(map(_is_law, jax.tree.leaves(value, _is_law)))
    }
    return change(_with(law, **inner))


def _broadcast(law: External, shape: tuple[int, ...] = ()) -> External:
    """A distreqx law whose parameters all have the shape of a draw, so that each channel gets a draw of its own."""
    if _library(law) != "distreqx":
        return law
    if family_of(law) in _ELEMENTWISE_IN_DISTREQX:
        shape = np.broadcast_shapes(shape, *map(jnp.shape, jax.tree.leaves(law)))
        return jax.tree.map(lambda leaf: jnp.broadcast_to(jnp.asarray(leaf, float), shape), law)
    if family_of(law) == "Transformed":
        drawn = jax.eval_shape(lambda: law.sample(jax.random.key(0))).shape
        return _with(law, distribution=_broadcast(law.distribution, np.broadcast_shapes(shape, drawn)))
    return law


def _probabilities(law: External) -> tuple[Given, Given]:
    """Of success and of failure, each with all its digits."""
    if family_of(law) == "BinomialLogits":
        return jax.nn.sigmoid(law.logits), jax.nn.sigmoid(-law.logits)
    return law.probs, 1 - law.probs


def _stable_density(law: External) -> Callable[[Array], Array] | None:
    """For the families whose textbook formula is a small difference of large terms."""
    match family_of(law):
        case "Poisson":
            formula, parameters = poisson_log_mass_or_zero, (law.rate,)
        case "BinomialProbs" | "BinomialLogits":
            formula, parameters = binomial_log_mass, (law.total_count, *_probabilities(law))
        case "NegativeBinomial2" | "NegativeBinomialProbs" | "NegativeBinomialLogits" | "GammaPoisson":
            formula, parameters = negative_binomial_log_mass, (law.concentration, 1 / law.rate)
        case "BetaBinomial":
            formula, parameters = beta_binomial_log_mass, (law.total_count, law.concentration1, law.concentration0)
        case "Gamma" | "Chi2":
            formula, parameters = gamma_log_density, (law.concentration, law.rate)
        case "Beta" | "BetaProportion":
            shapes = (law.alpha, law.beta) if hasattr(law, "alpha") else (law.concentration1, law.concentration0)
            formula, parameters = beta_log_density, shapes
        case _:
            return None
    return lambda value: formula(*jnp.broadcast_arrays(*(jnp.asarray(p, float) for p in (value, *parameters))))


def _draw_binomial(law: External, key: RandomKey, sample_shape: tuple[int, ...] = ()) -> Array:
    """NumPyro's own sampler can loop for ever under `vmap`."""
    shape = sample_shape + law.batch_shape
    count, chance = (jnp.broadcast_to(jnp.asarray(p, float), shape) for p in (law.total_count, law.probs))
    return jax.random.binomial(key, *jax.lax.stop_gradient((jnp.round(count), chance))).astype(int)


def _for_drawing(law: External) -> External:
    if family_of(law) in ("BinomialProbs", "BinomialLogits"):
        return _with(law, sample=functools.partial(_draw_binomial, law))
    if str(family_of(law)).startswith(_COUNTING) and eqx.is_inexact_array(law.total_count):
        return _with(law, total_count=jnp.round(law.total_count).astype(int))
    return _broadcast(law)


def for_drawing(law: External) -> External:
    """A copy whose draws and moments can be trusted."""
    return _throughout(_for_drawing, law)


def _within_support(support: External, log_prob: Callable[[Array], Array], value: Array, *_: Given) -> Array:
    """The formula never sees a value outside the support, where its derivative could be NaN."""
    inside = support(value)
    feasible = jax.lax.stop_gradient(support.feasible_like(value)).astype(jnp.result_type(value))
    spread = inside.reshape(inside.shape + (1,) * support.event_dim)
    return jnp.where(inside, log_prob(jnp.where(spread, value, feasible)), -jnp.inf)


def _for_densities(law: External) -> External:
    if _library(law) == "distreqx":
        return _broadcast(law)
    law = _with(law, _validate_args=False)
    log_prob, support = _stable_density(law) or law.log_prob, getattr(law, "support", None)
    # A binomial's formula knows its own support, which a count that is not whole would upset.
    # A hurdle's support is stated without its 0.
    if hasattr(support, "feasible_like") and not str(family_of(law)).startswith(("Binomial", "BetaBinomial", "Hurdle")):
        log_prob = functools.partial(_within_support, support, log_prob)
    return _with(law, log_prob=log_prob)


def log_density_of(law: External, value: Array) -> Array:
    """What `law.log_prob` should give. It is -inf or NaN outside the support."""
    with jax.numpy_rank_promotion("allow"):
        return _log_density(_throughout(_for_densities, law), value)


def _log_density(law: External, value: Array) -> Array:
    if _library(law) != "distreqx":
        return law.log_prob(value)
    if family_of(law) == "Transformed":
        before, log_jacobian = law.bijector.inverse_and_log_det(value)
        inner = _log_density(law.distribution, before)
        return inner.sum() + log_jacobian.sum() if inner.shape != log_jacobian.shape else inner + log_jacobian
    if family_of(law) == "OneHotCategorical":
        return jnp.where(((value == 0) | (value == 1)).all() & (value.sum() == 1), law.log_prob(value), -jnp.inf)
    return (_stable_density(law) or law.log_prob)(value)


def _own_conditions(law: External) -> list[Given]:
    """Each parameter's check. The edge of a range counts as valid: a rate of 0 is a count that is certain."""
    if _library(law) == "distreqx":
        own = {name: value for name, value in vars(law).items() if eqx.is_array(value)}
        checks = [value >= 0 for name, value in own.items() if name in (*_POSITIVE_IN_DISTREQX, "_probs")]
        checks += [own["_probs"] <= 1] if family_of(law) == "Bernoulli" and "_probs" in own else []
        return checks + ([law.low < law.high] if family_of(law) == "Uniform" else [])
    checks = [law.low <= law.high] if all(name in vars(law) for name in ("low", "high")) else []
    for name, constraint in getattr(law, "arg_constraints", {}).items():
        if (value := vars(law).get(name)) is None:
            continue
        while hasattr(constraint, "base_constraint"):
            constraint = constraint.base_constraint
        is_simplex = type(constraint).__name__ == "_Simplex"
        if (least := getattr(constraint, "lower_bound", 0 if is_simplex else None)) is not None:
            checks.append(jnp.asarray(value) >= least)
        if (most := getattr(constraint, "upper_bound", None)) is not None:
            checks.append(jnp.asarray(value) <= most)
    return checks


def has_valid_parameters(law: External) -> Bool[Array, ""]:
    if not _is_law(law) or family_of(law) is None:
        return jnp.asarray(True)
    with jax.numpy_rank_promotion("allow"):
        checks = [*map(jnp.all, _own_conditions(law)), *map(has_valid_parameters, _inner_laws(law))]
    return functools.reduce(jnp.logical_and, checks, jnp.asarray(True))


def circle_of(law: External, size: int) -> tuple[Vector, Vector] | None:
    """For a law of angles, the middle of each channel's range and its period."""
    match family_of(law):
        case "VonMises" | "SineBivariateVonMises" | "SineSkewed":
            return jnp.zeros(size), jnp.full(size, 2 * math.pi)
        case "ExpandedDistribution" | "Independent" | "MaskedDistribution" | "MixtureSameFamily" | "MixtureGeneral":
            parts = [part for part in _inner_laws(law) if not str(family_of(part)).startswith("Categorical")]
            if parts and all(family_of(part) != "TransformedDistribution" for part in parts):
                circles = [circle_of(part, size) for part in parts]
                return None if any(circle is None for circle in circles) else circles[0]
        case "TransformedDistribution" if all(type(step).__name__ == "AffineTransform" for step in law.transforms):
            if circle_of(law.base_dist, size) is not None:
                ends = [jnp.full(law.shape(), angle) for angle in (-math.pi, math.pi)]
                for step in law.transforms:
                    ends = list(map(step, ends))
                low, high = (jax.lax.stop_gradient(end).reshape(-1) for end in ends)
                return (low + high) / 2, jnp.abs(high - low)
    return None


def states_its_moments(law: External) -> bool:
    """False for laws whose moments NumPyro gives as NaN, which elsewhere means that there are none."""
    family = str(family_of(law))
    if family == "TwoSidedTruncatedDistribution":
        return family_of(law.base_dist) == "Normal"
    if family.startswith(("Categorical", "OrderedLogistic", "InverseWishartCholesky")):
        return False
    return not hasattr(law, "base_dist") or states_its_moments(law.base_dist)


def censoring_of(law: External) -> tuple[External, Bool[Array, "..."], bool] | None:
    """For a censored law: the law before censoring, which channels are censored, and whether from the right."""
    if family_of(law) in ("ExpandedDistribution", "Independent"):
        return censoring_of(_inner_laws(law)[0])
    if family_of(law) not in ("LeftCensoredDistribution", "RightCensoredDistribution"):
        return None
    return law.base_dist, law.censored, family_of(law) == "RightCensoredDistribution"
