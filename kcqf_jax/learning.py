"""Fit a model's parameters by maximum likelihood, through any filter."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float, Int

from ._support.checks import count, import_extra, is_traced, optional_count
from ._support.draws import as_threefry
from ._support.trees import take
from ._support.types import External, Given, Inputs, RandomKey, Row, Scalar, Tree, Truth
from .drivers import log_likelihood
from .drivers.arguments import as_inputs, as_readings, check_pair, checked_key
from .drivers.labels import aligned
from .drivers.shapes import check_inputs, require_steps
from .method import Method
from .model import Model
from .status import warn

_DEFAULT_OPTIMIZER = optax.adam(0.05)


class Fit(NamedTuple):
    """Attributes:
    params: the parameters after the last step, or the last that had a finite loss and gradient.
    losses: minus the mean log-likelihood per row of the data, before each step.
    skipped: how many steps were skipped because the loss or its gradient was not finite.
    """

    params: Tree
    losses: Float[Array, " steps"]
    skipped: Int[Array, ""]


class _Problem(eqx.Module):
    method: Method
    build: Callable[[Tree], Model]
    fixed: Tree  # what is not trained: everything in params but its float arrays
    ys: Float[Array, "..."]
    inputs: Inputs
    key: RandomKey
    optimizer: optax.GradientTransformation = eqx.field(static=True)
    batched: bool = eqx.field(static=True)
    batch_size: int | None = eqx.field(static=True)
    per_run_inputs: bool = eqx.field(static=True)

    def loss(self, trained: Tree, number: Row) -> Scalar:
        batch_key, filter_key = jax.random.split(jax.random.fold_in(self.key, number))
        ys, inputs = self.ys, self.inputs
        if self.batch_size is not None:
            chosen = jax.random.choice(batch_key, len(ys), (self.batch_size,), replace=False)
            ys, inputs = ys[chosen], take(inputs, chosen) if self.per_run_inputs else inputs
        model = self.build(eqx.combine(trained, self.fixed))
        total = log_likelihood(
            self.method,
            model,
            ys,
            key=filter_key,
            inputs=inputs,
            batched=self.batched,
            per_run_inputs=self.per_run_inputs,
        )
        return -total.mean() / ys.shape[self.batched]


class _Progress(NamedTuple):
    current: Tree  # (parameters, optimiser state)
    good: Tree  # the last of those with a finite loss and gradient
    losses: Float[Array, " steps"]
    skipped: Int[Array, ""]
    share: Scalar  # of the optimiser's step that is taken


def _either(condition: Truth, a: Tree, b: Tree) -> Tree:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def _trainable(params: Tree) -> Tree:
    """True for each float and float array. In Equinox's own layers a Python float is a setting, as of dropout."""

    def is_layer(node: Given) -> bool:
        return node is not params and type(node).__module__.startswith("equinox.nn")

    def of_node(node: Given) -> Tree:
        if is_layer(node):
            return _trainable(node)
        is_setting = type(params).__module__.startswith("equinox.nn")
        return eqx.is_inexact_array(node) or (isinstance(node, float) and not is_setting)

    return jax.tree.map(of_node, params, is_leaf=is_layer)


def _updates(optimizer: External, gradient: Tree, state: Tree, trained: Tree, **extra: Tree) -> tuple[Tree, Tree]:
    """Line searches and schedules get `extra`, also through a wrapper that is no Optax transformation itself."""
    parameters = inspect.signature(optimizer.update).parameters.values()
    takes_extra = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
    return optimizer.update(gradient, state, trained, **(extra if takes_extra else {}))


def _all_finite(tree: Tree) -> Truth:
    return jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]))


@eqx.filter_jit
def _train(problem: _Problem, progress: _Progress, first: Row, last: Row) -> _Progress:
    """Steps `first` to `last`. The one after the final step only checks where that landed."""
    steps = len(progress.losses)

    def step(number: Row, progress: _Progress) -> _Progress:
        trained, state = progress.current
        loss_of = partial(problem.loss, number=number)
        loss, gradient = jax.value_and_grad(loss_of)(trained)
        updates, state = _updates(
            problem.optimizer, gradient, state, trained, value=loss, grad=gradient, value_fn=loss_of
        )
        moved = optax.apply_updates(trained, jax.tree.map(lambda update: progress.share * update, updates))
        finite = _all_finite((loss, gradient))
        good = _either(finite, progress.current, progress.good)
        taken = finite & _all_finite(moved)
        return _Progress(
            current=_either(taken, (moved, state), good),
            good=good,
            losses=progress.losses.at[number].set(loss, mode="drop"),
            skipped=progress.skipped + (~taken & (number < steps)),
            # The same step from the same place would fail again.
            share=jnp.where(taken, jnp.minimum(1.1 * progress.share, 1), progress.share / 2),
        )

    return lax.fori_loop(first, last, step, progress)


def fit(
    method: Method,
    build: Callable[[Tree], Model],
    params: Tree,
    ys: Given,
    *,
    key: Given = None,
    batched: bool = False,
    inputs: Inputs = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 200,
    batch_size: int | None = None,
    per_run_inputs: bool = False,
    progress: bool = False,
) -> Fit:
    """Maximise the likelihood of `ys` over `params`, with a new key at each step.

    Args:
        build: returns the Model for given parameters. Keep variances positive there, as with `jnp.exp`.
        params: any pytree, Equinox modules too. Its floats and float arrays are trained.
        batched: `ys` has a runs axis, as for `run_batch`.
        optimizer: any Optax optimiser; Adam with a rate of 0.05 by default.
        batch_size: how many runs to draw for each step; all by default.
        progress: show a progress bar.

    The KCQF's gradient is truncated to its window, unless it sets `gradient_steps`. A step whose loss or
    gradient is not finite is skipped, and training resumes from the last good parameters with a smaller step.
    """
    steps, batch_size = count("steps", steps), optional_count("batch_size", batch_size)
    ys, inputs = as_readings(ys), as_inputs(inputs if batched else aligned(ys, inputs))
    require_steps(ys, 1 + batched)
    if batch_size is not None and not (batched and batch_size <= len(ys)):
        raise ValueError(
            f"batch_size needs batched=True and at least as many runs, but got {batch_size} for ys of shape {ys.shape}."
        )
    if per_run_inputs:
        check_inputs(inputs, ys.shape[:2])
    trained, fixed = eqx.partition(params, _trainable(params))
    if not jax.tree.leaves(trained):
        raise ValueError(f"params must hold a float to train, but got {params!r}. Write 4.0 and not 4.")
    trained = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), trained)
    check_pair(method, build(eqx.combine(trained, fixed)))
    method = method.for_training()
    if batched and not is_traced(ys):
        method = method.for_batch(ys)
    seed = checked_key(key, "fit" if method.random or batch_size is not None else None)
    optimizer = _DEFAULT_OPTIMIZER if optimizer is None else optimizer
    seed = jax.random.key(0) if seed is None else as_threefry(seed)
    problem = _Problem(
        method,
        build,
        fixed,
        jnp.asarray(ys),
        inputs,
        seed,
        optimizer,
        bool(batched),
        batch_size,
        per_run_inputs,
    )
    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), (trained, optimizer.init(trained)))
    state = _Progress(start, start, jnp.zeros(steps), jnp.zeros((), int), jnp.ones(()))

    if progress:
        stride = -(-steps // 100)
        with import_extra("tqdm.auto", "progress").tqdm(total=steps, unit="step") as bar:
            for first in range(0, steps, stride):
                last = min(first + stride, steps)
                state = _train(problem, state, jnp.asarray(first), jnp.asarray(last + (last == steps)))
                bar.set_postfix(loss=f"{state.losses[last - 1]:.4f}", refresh=False)
                bar.update(last - first)
    else:
        state = _train(problem, state, jnp.asarray(0), jnp.asarray(steps + 1))
    if not is_traced(state) and state.skipped:
        warn(
            f"fit skipped {state.skipped} of {steps} steps, whose loss or gradient was not finite. Try a smaller "
            "learning rate, a better start, or parameters that cannot turn invalid, such as log variances."
        )
    return Fit(eqx.combine(state.good[0], fixed), state.losses, state.skipped)
