"""What is traced, and how often. Every traced operation costs each user time before a first answer."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kcqf_jax as kx
from kcqf_jax._support.derivatives import differentiated_as, traced_once
from kcqf_jax.drivers import online

from .linear import KEY, METHODS

UNIT, YS = kx.Normal(std=1.0), jnp.ones(5)


def test_a_surrogate_is_traced_only_for_a_derivative_and_gives_those_of_any_order():
    calls = []

    def surrogate(function, x):
        calls.append(1)
        return function(x) ** 3

    @jax.jit
    def in_a_loop(scale, xs):
        def step(total, x):
            return total + differentiated_as(surrogate, x, traced_once(lambda x: scale * x, x), x), None

        return jax.lax.scan(step, 0.0, xs)[0]

    xs = jnp.array([1.0, 2.0])
    assert jax.vmap(in_a_loop, (0, None))(xs, xs).tolist() == [3, 3] and not calls
    assert jax.grad(jax.grad(in_a_loop))(2.0, xs) == 6 * 2 * (1 + 8)
    mapped = jax.grad(lambda scales: jax.vmap(in_a_loop, (0, None))(scales, xs).sum())(xs)
    assert mapped.tolist() == [3 * 9, 3 * 4 * 9]


def test_a_traced_function_holds_its_tracers_only_as_leaves():
    structures = []

    def keep_structure(scale):
        structures.append(jax.tree.structure(traced_once(lambda x: scale * x, 1.0)))

    with jax.checking_leaks():
        jax.eval_shape(keep_structure, 2.0)
    assert structures[0].unflatten([jnp.array(3.0)])(5.0) == 15


@pytest.mark.parametrize(
    "method",
    [kx.KCQF(64, 2, gradient_steps=2), kx.CellKCQF(64, 4), kx.ParticleFilter(64)],
    ids=["KCQF", "cells", "particle"],
)
@pytest.mark.cpu
def test_a_forward_run_holds_no_path_for_a_gradient(method):
    """Besides the steps themselves, the check of rounding takes one, and the cells' check one with swapped noise."""
    model = kx.Model(UNIT, lambda x, w, k, u: jnp.sinh(x / 9) + w, UNIT, lambda x, k, u: x, UNIT)
    program = str(jax.jit(lambda ys: kx.run(method, model, ys, key=KEY)).lower(YS).as_text())
    assert 1 <= program.count("chlo.sinh") <= 2 + isinstance(method, kx.CellKCQF)


def test_a_batch_draws_its_ensemble_in_one_program():
    model = kx.Model(UNIT, lambda x, w, k, u: jnp.sinh(x / 9) + w, UNIT, lambda x, k, u: x, UNIT)
    batch, one = (
        jax.jit(lambda ys, call=call: call(kx.KCQF(64), model, ys, key=KEY)).lower(ys).as_text().count("chlo.sinh")
        for call, ys in ((kx.run_batch, jnp.ones((3, 5))), (kx.run, YS))
    )
    assert batch == one


def test_diagnose_filters_once():
    calls = []

    class Counted(kx.EKF):
        def filter(self, *arguments):
            calls.append(1)
            return super().filter(*arguments)

    jax.eval_shape(lambda: kx.diagnose(Counted(), kx.systems.local_level(), YS))
    assert len(calls) == 1


def test_step_checks_each_new_model_and_forgets_those_that_are_gone():
    method, model = METHODS["EKF"], kx.systems.local_level()
    state, before = kx.start(method, model), len(online._checked_by_id)
    kx.step(method, model, state, 1.0)
    assert len(online._checked_by_id) == before + 1
    heavy = kx.Model(**vars(model) | {"measurement_noise": kx.StudentT(1.0, 0.0, 1.0)})
    del model
    gc.collect()
    assert len(online._checked_by_id) == before
    with pytest.raises(ValueError, match="finite variance"):
        kx.step(method, heavy, state, np.float32(1))


def test_a_plain_object_is_copied_with_the_arrays_and_lists_that_it_holds():
    class Settings:
        def __init__(self):
            self.shifts = [1.0]

    class Decay:
        def __init__(self):
            self.gain, self.settings = np.array([0.9]), Settings()

        def __call__(self, x, w, k, u):
            return self.gain * x + self.settings.shifts[0]

    def build():
        return kx.Model(jnp.ones(1), decay, kx.Normal(std=0.0), lambda x, k, u: x, kx.Normal(std=[1.0]))

    decay = Decay()
    before = build()
    decay.gain[0], decay.settings.shifts[0] = 0.1, 2.0
    moved = [kx.simulate(model, 1, key=KEY).states.item() for model in (before, build())]
    np.testing.assert_allclose(moved, [1.9, 2.1], rtol=1e-6)
