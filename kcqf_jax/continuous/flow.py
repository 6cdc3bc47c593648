"""The transition of `Model.continuous`: dx = drift dt + diffusion dW, in equal steps of at most `max_step`.

A filter that samples follows a path of W. Over each step the diffusion is held at its first value, which is Ito's rule,
and W's increment is spread evenly, which leaves an ordinary equation for the solver.

A Gaussian filter needs a noise of fixed size, however many steps there are. So it solves for the covariance that the
interval adds along the path without noise, Q' = J Q + Q J' + G G', and adds a root of that times standard normals.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.checks import is_traced, positive, require
from .._support.clock import When
from .._support.derivatives import detached
from .._support.draws import key_from_seed
from .._support.layout import Layout
from .._support.numerics import diagonal, gram, matmul, safe_sqrt
from .._support.roots import psd_cholesky
from .._support.trees import as_pytree
from .._support.types import Given, Inputs, Row, Scalar, StateVector, Tree, Vector
from ..distributions import Normal
from ..noise import Key, Noise
from ..noise.bundle import as_noise_tree
from .loop import repeat
from .solvers import Diffrax, RungeKutta, as_solver

MOST_STEPS = 2**30  # in one interval
Spread = Float[Array, "n *brownian"]  # the diffusion: a std for each component, or a matrix


class AtTime(eqx.Module):
    """A measurement that takes the time, as one that takes `when`."""

    function: Callable[..., Given]

    def __call__(self, x: Tree, when: When, u: Inputs) -> Given:
        return self.function(x, when.time, u)


class Brownian(NamedTuple):
    """A path of W over one interval. Its end is a Gaussian noise like any other, which a proposal can steer."""

    end: Given  # over its standard deviation
    between: Given  # a seed for the way there


def _as_stds(layout: Layout, stds: Given, name: str) -> StateVector:
    leaves = [stds] * len(layout.shapes) if eqx.is_array_like(stds) and jnp.ndim(stds) == 0 else None
    parts = []
    for label, shape, leaf in zip(
        layout.names("x"), layout.shapes, leaves or layout.leaves_of(name, stds, "x"), strict=True
    ):
        if (own := jnp.asarray(leaf, float)).shape not in (shape, ()):
            raise ValueError(
                f"{name} must be shaped as the state, or be a matrix with {layout.size} rows, but has shape "
                f"{own.shape} where {label} has {shape}."
            )
        parts.append(jnp.broadcast_to(own, shape).ravel())
    return jnp.concatenate(parts)


class Flow(eqx.Module):
    """Its w is a `Brownian`, or standard normals with the state's size, or None for no noise."""

    drift: Callable[..., Given]
    diffusion: Given
    max_step: float = eqx.field(static=True)
    solver: RungeKutta | Diffrax = eqx.field(static=True)
    longest: float | None = eqx.field(static=True)  # a bound on the intervals, once the stamps are known

    def __init__(self, drift: Given, diffusion: Given, max_step: float, solver: Given) -> None:
        if is_traced(max_step) or jnp.ndim(max_step):
            raise TypeError(f"max_step must be a Python number, in the model's time_unit, but got {max_step!r}.")
        require("max_step", max_step, lambda step: step > 0, "positive")
        self.drift, self.max_step, self.solver = as_pytree("drift", drift), float(max_step), as_solver(solver)
        self.longest = None
        if callable(diffusion):
            self.diffusion = as_pytree("diffusion", diffusion)
        else:
            self.diffusion = jax.tree.map(_checked_spread, diffusion, is_leaf=lambda node: isinstance(node, list))

    def slope(self, layout: Layout, x: StateVector, time: Scalar, u: Inputs) -> StateVector:
        leaves = layout.leaves_of("What drift returns", self.drift(layout.unpack(x), time, u), "x")
        leaves = [jnp.asarray(leaf, float) for leaf in leaves]
        for label, shape, leaf in zip(layout.names("x"), layout.shapes, leaves, strict=True):
            if leaf.shape not in (shape, ()):
                raise ValueError(f"drift must return the shape of {label}, {shape}, but returned {leaf.shape}.")
        return _as_stds(layout, layout.structure.unflatten(leaves), "What drift returns")

    def spread(self, layout: Layout, x: StateVector, time: Scalar, u: Inputs) -> Spread:
        given = self.diffusion(layout.unpack(x), time, u) if callable(self.diffusion) else self.diffusion
        if eqx.is_array(given) or (isinstance(given, list) and layout.is_array):
            given = jnp.asarray(given, float)
            if given.ndim == 2 and len(given) == layout.size and given.shape != layout.shape:
                return given
        return _as_stds(layout, 0.0 if given is None else given, "diffusion")

    def noise(self, state_size: int, brownian_size: int, draws_paths: bool) -> Noise:
        """The process noise that gives a filter the w that it needs."""
        if self.diffusion is None:
            return as_noise_tree("process_noise", Normal(std=0.0))
        normals = Normal(jnp.zeros(brownian_size if draws_paths else state_size), std=1.0)
        return as_noise_tree("process_noise", Brownian(normals, Key()) if draws_paths else normals)

    def __call__(self, x: Tree, w: Given, when: When, u: Inputs) -> Tree:
        layout = Layout.of_arrays(x).as_floats()
        # An interval that is a whole number of steps but for rounding takes no more than that.
        wanted = jnp.maximum(jnp.ceil(detached(when.interval) / self.max_step * (1 - 1e-6)), when.interval > 0)
        count = jnp.where(wanted <= MOST_STEPS, wanted, 0).astype(jnp.int32)
        steps = _Steps(self, layout, u, when.time - when.interval, when.interval / jnp.maximum(wanted, 1), count)
        if w is None or self.diffusion is None:
            moved = steps.without_noise(layout.pack(x))
        elif isinstance(w, Brownian):
            moved = steps.along_a_path(layout.pack(x), w)
        else:
            moved = steps.with_normals(layout.pack(x), w)
        return layout.unpack(jnp.where(wanted <= MOST_STEPS, moved, jnp.nan))


def _checked_spread(leaf: Given) -> Array:
    if jnp.ndim(array := jnp.asarray(leaf, float)) == 2:  # a matrix may hold any sign
        return array
    return positive("diffusion", leaf, or_zero=True, max_rank=32)


class _Steps(NamedTuple):
    """The equal steps that make up one interval."""

    flow: Flow
    layout: Layout
    u: Inputs
    start: Scalar
    length: Scalar
    count: Row

    def _time(self, step: Row) -> Scalar:
        return self.start + step.astype(float) * self.length

    def _slope(self, x: StateVector, time: Scalar) -> StateVector:
        return self.flow.slope(self.layout, x, time, self.u)

    def _repeat(self, step: Callable[[Row, Tree], Tree], first: Tree) -> Tree:
        flow, most = self.flow, None
        if flow.longest is not None and flow.solver.has_reverse_mode:
            most = math.ceil(flow.longest / flow.max_step)
        return repeat(step, first, self.count, most)

    def _solved(self, slope: Callable[[Vector, Scalar], Vector], first: Vector) -> Vector:
        return self._repeat(lambda step, x: self.flow.solver.step(slope, x, self._time(step), self.length), first)

    def without_noise(self, x: StateVector) -> StateVector:
        return self._solved(self._slope, x)

    def with_normals(self, x: StateVector, normals: StateVector) -> StateVector:
        size = len(x)

        def slope(both: Vector, time: Scalar) -> Vector:
            x, cov = both[:size], both[size:].reshape(size, size)
            of_x, carried = jax.vmap(
                lambda row: jax.jvp(lambda x: self._slope(x, time), (x,), (row,)), out_axes=(None, 0)
            )(cov)
            spread = self.flow.spread(self.layout, x, time, self.u)
            added = jnp.diag(spread**2) if spread.ndim == 1 else gram(spread)
            return jnp.concatenate([of_x, (carried + carried.T + added).ravel()])

        both = self._solved(slope, jnp.pad(x, (0, size**2)))
        cov = both[size:].reshape(size, size)
        is_stable = (diagonal(cov) >= -1e-4 * jnp.abs(cov).max()).all()  # too long a step makes variances negative
        return both[:size] + matmul(psd_cholesky(cov) * jnp.where(is_stable, 1, jnp.nan), normals)

    def along_a_path(self, x: StateVector, path: Brownian) -> StateVector:
        """The increments are those of a Brownian bridge to the path's end, in units of one step's std."""
        seed, count = jax.random.key_data(path.between), self.count.astype(float)
        per_time = 1 / jnp.sqrt(jnp.where(self.length > 0, self.length, 1))

        def advance(step: Row, carry: tuple[StateVector, Vector]) -> tuple[StateVector, Vector]:
            (x, to_go), left, time = carry, count - step.astype(float), self._time(step)
            fresh = jax.random.normal(jax.random.fold_in(key_from_seed(seed), step), to_go.shape)
            increment = to_go / jnp.maximum(left, 1) + safe_sqrt(1 - 1 / jnp.maximum(left, 1)) * fresh
            spread = self.flow.spread(self.layout, x, time, self.u)
            push = per_time * (spread * increment if spread.ndim == 1 else matmul(spread, increment))
            moved = self.flow.solver.step(lambda x, time: self._slope(x, time) + push, x, time, self.length)
            return moved, to_go - increment

        return self._repeat(advance, (x, jnp.sqrt(count) * path.end))[0]
