"""Ways to step downhill: the user's optimiser, and those that `fit` uses by default."""

import abc
import inspect
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Int

from .._support.calls import filter_jit
from .._support.layout import Layout
from .._support.numerics import safe_divide
from .._support.trees import either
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

    def kept(self, state: Memory, tried: Slope) -> Slope:
        """Where the descent stands after trying this point."""
        return tried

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


class Polishing(NamedTuple):
    rates: Rates
    has_begun: Truth  # whether L-BFGS has taken over from the rates
    unit: Vector  # of each parameter, for L-BFGS
    best: Slope
    curvature: Memory  # what L-BFGS remembers
    gains: Vector  # of log-likelihood, that the last three steps brought or promised


class RatesThenPolish(Stepper):
    """`OwnRates`, and then L-BFGS in units that the rates suggest. That follows a narrow valley, where they crawl.

    Each trial of its line search is a step of the descent. So the model's gradient is compiled once for both.
    """

    rows: int = eqx.field(static=True)

    def begin(self, point: Vector) -> Polishing:
        unseen = Slope(point, jnp.asarray(jnp.inf, float), jnp.zeros_like(point))
        rates, curvature = _EXACT_RATES.begin(point), _LBFGS.init(point)
        return Polishing(
            rates, jnp.asarray(False), jnp.ones_like(point), unseen, curvature, jnp.full(3, jnp.inf, float)
        )

    @filter_jit
    def handed_over(self, state: Polishing) -> Polishing:
        rate = state.rates.rate
        gains = self.rows * rate * state.rates.steepness
        # A parameter whose gradient happens to be near 0 must not get a huge unit.
        unit = rate / jnp.sqrt(jnp.maximum(gains, gains.max() / 100) + 1e-12)
        return state._replace(has_begun=jnp.asarray(True), unit=unit)

    def step(self, state: Polishing, here: Slope, loss_at: Callable[[Vector], Scalar]) -> tuple[Vector, Polishing]:
        move, rates = _EXACT_RATES.step(state.rates, here, loss_at)
        return either(state.has_begun, self._polished(state, here), (move, state._replace(rates=rates)))

    def _polished(self, state: Polishing, here: Slope) -> tuple[Vector, Polishing]:
        """A trial that is no better is drawn back. One after which the loss still falls as steeply is pushed on."""
        best, unit = state.best, state.unit
        last = here.point - best.point
        before, after = jnp.sum(best.gradient * last), jnp.sum(here.gradient * last)
        is_better, falls_on = here.loss < best.loss, after < 0.9 * before
        gradient = self.rows * unit * here.gradient
        direction, curvature = _LBFGS.update(gradient, state.curvature, here.point / unit)
        onward = -unit * jnp.asarray(direction)
        onward *= -jnp.sign(jnp.sum(onward * here.gradient))  # it points uphill where the loss is concave
        move = jnp.where(is_better, jnp.where(falls_on, 3 * last, onward), -0.75 * last)
        best = self.kept(state, here)
        promised = -jnp.sum(best.gradient * (here.point + move - best.point))
        gain = self.rows * jnp.maximum(state.best.loss - best.loss, promised)
        curvature = either(is_better & ~falls_on, curvature, state.curvature)
        return move, state._replace(best=best, curvature=curvature, gains=jnp.append(state.gains[1:], gain))

    def retreat(self, state: Polishing, good: Vector, bad: Vector) -> Polishing:
        """L-BFGS starts again, since its last direction is lost."""
        rates = _EXACT_RATES.retreat(state.rates, good, bad)
        return self.begin(good)._replace(rates=rates, has_begun=state.has_begun, unit=state.unit, gains=state.gains)

    def kept(self, state: Polishing, tried: Slope) -> Slope:
        return either(state.has_begun & (tried.loss >= state.best.loss), state.best, tried)

    def done(self, state: Polishing) -> Truth:
        """The rates are, or three steps in a row have gained next to no log-likelihood."""
        return jnp.where(state.has_begun, ~jnp.any(state.gains > 2e-4), _EXACT_RATES.done(state.rates))


_EXACT_RATES, _LBFGS = OwnRates(noisy=False), optax.scale_by_lbfgs()
