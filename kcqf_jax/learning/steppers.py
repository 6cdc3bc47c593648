"""Ways to step downhill: the user's optimiser, and the two that `fit` uses by default."""

import abc
import inspect
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Int

from .._support.layout import Layout
from .._support.numerics import safe_divide
from .._support.types import External, Memory, Scalar, Tree, Truth, Vector
from .objective import sizes_of


class Slope(NamedTuple):
    point: Vector
    loss: Scalar
    gradient: Vector


class Stepper(eqx.Module):
    @abc.abstractmethod
    def begin(self, point: Vector) -> Memory: ...

    @abc.abstractmethod
    def step(self, state: Memory, here: Slope, loss_at: Callable[[Vector], Scalar]) -> tuple[Vector, Memory]:
        """The move, and the next state."""

    def retreat(self, state: Memory, good: Vector, bad: Vector) -> Memory:
        """The state to try again with, after a step from `good` has led to nothing finite."""
        return state

    def done(self, state: Memory) -> Truth:
        return jnp.asarray(False)


class UsersOptimizer(Stepper):
    """It sees the parameters as the user's pytree, since it may treat leaves differently."""

    optimizer: External = eqx.field(static=True)
    layout: Layout

    def begin(self, point: Vector) -> Memory:
        """Optax's `lookahead` keeps a second, slow copy of the parameters, and wants to be handed both."""
        params = self.layout.unpack(point)
        state = self.optimizer.init(params)
        return state, params if isinstance(state, optax.LookaheadState) else None

    def step(self, state: Memory, here: Slope, loss_at: Callable[[Vector], Scalar]) -> tuple[Vector, Memory]:
        (state, slow), params, gradient = state, self.layout.unpack(here.point), self.layout.unpack(here.gradient)

        def loss_of(tree: Tree, obj_fn: External = None) -> Scalar:
            """A line search refuses any extra argument that its function does not take."""
            return loss_at(self.layout.pack(tree))

        extra = {"value": here.loss, "grad": gradient, "value_fn": loss_of, "obj_fn": loss_of}
        # Line searches, schedules and second-order methods get those, also through a wrapper that is no Optax
        # transformation itself.
        parameters = inspect.signature(self.optimizer.update).parameters
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
            extra = {name: value for name, value in extra.items() if name in parameters}
        if slow is None:
            updates, state = self.optimizer.update(gradient, state, params, **extra)
            return self.layout.pack(updates), (state, None)
        updates, state = self.optimizer.update(gradient, state, optax.LookaheadParams(params, slow), **extra)
        return self.layout.pack(updates.fast), (state, optax.apply_updates(slow, updates.slow))


class Rates(NamedTuple):
    rate: Vector
    first_size: Vector
    steepness: Vector  # the root mean square of the recent gradients
    direction: Vector  # the last gradient over that, or under noise a running mean of those
    turns: Int[Array, " size"]  # how often each gradient has changed its sign
    one_sided: Bool[Array, " size"]  # whether crossing 0 made the model invalid, as for a variance


class OwnRates(Stepper):
    """Each parameter has its own rate, which grows while its gradient keeps its sign and shrinks when that turns.

    So neither the parameters' sizes nor the gradient's matter. Under noise the rates change more gently, and no
    single gradient counts for more than twice the recent ones. They also creep up: a rate that is too high makes the
    gradient turn and so mends itself, but one that chance has made too low would stay there.
    """

    noisy: bool = eqx.field(static=True)

    def begin(self, point: Vector) -> Rates:
        size, zeros = sizes_of(point), jnp.zeros_like(point)
        return Rates(0.05 * size, size, zeros, zeros, zeros.astype(int), zeros.astype(bool))

    def step(self, state: Rates, here: Slope, loss_at: Callable[[Vector], Scalar]) -> tuple[Vector, Rates]:
        gradient, steepness, size = here.gradient, jnp.abs(here.gradient), jnp.abs(here.point)
        if self.noisy:
            before = jnp.where(state.steepness > 0, state.steepness, steepness)
            gradient = jnp.clip(gradient, -2 * before, 2 * before)
            steepness = jnp.hypot(0.8**0.5 * before, 0.2**0.5 * gradient)
        direction = safe_divide(gradient, steepness)
        agreement = jnp.clip(direction * state.direction, -1, 1)
        rate = state.rate * jnp.exp(0.35 * agreement + 0.01 if self.noisy else jnp.minimum(0.7 * agreement, 0.26))
        rate = jnp.minimum(rate, jnp.maximum(size, state.first_size) / 4)
        move = -rate * direction
        # Never more than half the way to a zero that must not be crossed.
        scale = jnp.where(state.one_sided & (move * here.point < 0), jnp.minimum(size / jnp.abs(2 * move), 1), 1)
        turns = state.turns + (agreement < 0)
        recent = 0.6 * state.direction + 0.4 * direction if self.noisy else direction
        return scale * move, state._replace(rate=scale * rate, steepness=steepness, direction=recent, turns=turns)

    def retreat(self, state: Rates, good: Vector, bad: Vector) -> Rates:
        return state._replace(one_sided=state.one_sided | (good * bad < 0))

    def done(self, state: Rates) -> Truth:
        """Without noise, once every parameter has crossed its best value several times."""
        return (not self.noisy) & jnp.all((state.turns >= 7) | (state.steepness == 0)) & state.turns.any()


class Polish(Stepper):
    """L-BFGS, in units that the rates suggest. It follows a narrow valley, along which they would crawl."""

    unit: Vector
    rows: int = eqx.field(static=True)

    @staticmethod
    def after(rates: Rates, rows: int) -> "Polish":
        gains = rows * rates.rate * rates.steepness
        # A parameter whose gradient happens to be near 0 must not get a huge unit.
        return Polish(rates.rate / jnp.sqrt(jnp.maximum(gains, gains.max() / 100) + 1e-12), rows)

    @property
    def _optimizer(self) -> optax.GradientTransformationExtraArgs:
        return optax.lbfgs(linesearch=optax.scale_by_zoom_linesearch(8, initial_guess_strategy="one"))

    def begin(self, point: Vector) -> Memory:
        return self._optimizer.init(point), jnp.full(3, jnp.inf)

    def step(self, state: Memory, here: Slope, loss_at: Callable[[Vector], Scalar]) -> tuple[Vector, Memory]:
        point, gradient, value = here.point / self.unit, self.rows * self.unit * here.gradient, self.rows * here.loss
        move, search = self._optimizer.update(
            gradient, state[0], point, value=value, grad=gradient, value_fn=lambda z: self.rows * loss_at(self.unit * z)
        )
        gain = value - optax.tree.get(search, "value")
        return jnp.where(gain > -1e-3, self.unit * jnp.asarray(move), 0), (search, jnp.append(state[1][1:], gain))

    def done(self, state: Memory) -> Truth:
        """Three steps in a row have gained next to no log-likelihood."""
        return ~jnp.any(state[1] > 2e-4)
