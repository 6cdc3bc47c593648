"""Filtering in pieces, and starts that depend on the inputs."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kcqf_jax as kx

from .. import linear
from ..linear import KEY, assert_same

METHODS = linear.METHODS | {"KCQF, all": kx.KCQF(512, "all"), "EnKF": kx.EnKF(16)}
SYSTEM, MODEL = linear.scalar()
BATCH = np.stack([SYSTEM.readings(gaps=0.2 * (seed > 0), seed=seed) for seed in range(3)])
BATCH[1, 4] = 30  # its alarm must outlast the first piece
INPUTS = np.random.default_rng(0).normal(size=(3, 12, 2)).astype(np.float32)


def pushed(x, w, k, u):
    return 0.8 * x + u[0] + w


def level(x, k, u):
    return x


def placed(u):
    return kx.Normal(5 * u[1], var=0.5)


def driven(initial):
    return kx.Model(initial, pushed, kx.Normal(var=0.5), level, kx.Normal(var=1.0))


def in_pieces(method, model, state, ys, inputs=None, size=6):
    pieces = []
    for first in range(0, ys.shape[-2], size):
        own = None if inputs is None else inputs[..., first : first + size, :]
        state, piece = kx.advance(method, model, state, ys[..., first : first + size, :], inputs=own)
        pieces.append(piece)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, ys.ndim - 2), *pieces)


@pytest.mark.long_except("EKF", "KCQF")
@pytest.mark.parametrize("name", METHODS)
def test_the_pieces_of_a_batch_give_the_whole(name):
    method = METHODS[name]
    state = kx.start(method, MODEL, key=KEY, runs=3)
    whole = kx.run_batch(method, MODEL, BATCH, key=KEY)
    assert_same(in_pieces(method, MODEL, state, BATCH), whole)
    assert not whole.ok[1].all()


@pytest.mark.long_except("particle")
@pytest.mark.parametrize("name", METHODS)
def test_the_pieces_of_one_run_give_the_whole(name):
    """`start` gets no example of the inputs, so some filters' states change their form at the first row."""
    method, model = METHODS[name], driven(kx.Normal(var=1.0))
    pieces = in_pieces(method, model, kx.start(method, model, key=KEY), BATCH[1], INPUTS[1])
    assert_same(pieces, kx.run(method, model, BATCH[1], key=KEY, inputs=INPUTS[1]))


@pytest.mark.long_except("EKF")
@pytest.mark.parametrize("name", METHODS)
def test_each_run_starts_where_its_inputs_say(name):
    method, keys = METHODS[name], jax.random.split(KEY, 3)
    batch = kx.run_batch(method, driven(placed), BATCH, key=keys, inputs=INPUTS, per_run_inputs=True)
    for run in (0, 2):
        alone = kx.run(method, driven(placed(INPUTS[run, 0])), BATCH[run], key=keys[run], inputs=INPUTS[run])
        assert_same(batch[run], alone)
    state = kx.start(method, driven(placed), key=keys, u=INPUTS[:, 0], runs=3, per_run_inputs=True)
    assert_same(in_pieces(method, driven(placed), state, BATCH, INPUTS), batch)


@pytest.mark.long
def test_the_other_calls_start_from_the_inputs_too():
    model, fixed, ys, inputs = driven(placed), driven(placed(INPUTS[0, 0])), BATCH[0], INPUTS[0]
    assert_same(kx.smooth(kx.EKF(), model, ys, inputs=inputs), kx.smooth(kx.EKF(), fixed, ys, inputs=inputs))
    assert_same(*(kx.prepare(METHODS["KCQF"], m, steps=12, key=KEY, inputs=inputs)(ys) for m in (model, fixed)))
    assert_same(
        *(kx.step(kx.EKF(), m, kx.start(kx.EKF(), m, u=inputs[0]), ys[0], inputs[0])[1] for m in (model, fixed))
    )
    drawn = kx.simulate(driven(lambda u: 5 * u[1]), 12, key=KEY, runs=3, inputs=INPUTS, per_run_inputs=True)
    np.testing.assert_allclose(drawn.initial, 5 * INPUTS[:, 0, 1], rtol=1e-6)
    heading = kx.Model(
        lambda u: {"a": placed(u)},
        lambda x, w, k, u: x,
        kx.Normal(var=0.0),
        lambda x, k, u: 0.0,
        kx.Normal(var=1.0),
        angles=["a"],
    )
    assert kx.run(kx.EKF(), heading, [0.0], inputs=[[0.0, 1.0]]).mean["a"] == pytest.approx(5 - 2 * np.pi)


class Start(eqx.Module):
    gain: jax.Array

    def __call__(self, u):
        return kx.Normal(self.gain * u[1], var=0.5)


def test_a_start_that_is_a_module_gets_its_gradient_but_a_network_may_still_be_a_state():
    def score(initial):
        return kx.log_likelihood(kx.EKF(), driven(initial), BATCH[0], inputs=INPUTS[0])

    expected = jax.grad(lambda gain: score(Start(gain)(INPUTS[0, 0])))(2.0)
    assert jax.grad(score)(Start(jnp.asarray(2.0))).gain == pytest.approx(float(expected), rel=1e-4) and expected != 0
    layer = eqx.nn.Linear(1, 1, key=KEY)
    weights = kx.Model(layer, lambda x, w, k, u: x, kx.Normal(var=1.0), lambda x, k, u: x(u), kx.Normal(var=1.0))
    assert isinstance(kx.simulate(weights, 2, key=KEY, inputs=np.ones((2, 1))).initial, eqx.nn.Linear)


@pytest.mark.long_except("EKF")
@pytest.mark.parametrize("name", ["EKF", "particle", "KCQF, all", "cells"])
def test_gradients_flow_through_the_state_unless_it_is_cut(name):
    method, ys = METHODS[name], jnp.asarray(BATCH[0])

    def late_loss(ys, cut):
        state, _ = kx.advance(method, MODEL, kx.start(method, MODEL, key=KEY), ys[:6])
        return kx.advance(method, MODEL, jax.lax.stop_gradient(state) if cut else state, ys[6:])[1].mean.sum()

    whole = jax.grad(lambda ys: kx.run(method, MODEL, ys, key=KEY).mean[6:].sum())(ys)
    flowing, cut = (jax.grad(late_loss)(ys, cut) for cut in (False, True))
    np.testing.assert_allclose(flowing, whole, atol=2e-3)
    np.testing.assert_allclose(cut[6:], whole[6:], atol=2e-3)
    assert abs(whole[5]) > 0.05 and not cut[:6].any()


@pytest.mark.long
def test_a_long_piece_is_differentiated_in_segments_and_hands_on_the_right_state(monkeypatch):
    def loss(ys):
        state, early = kx.advance(kx.UKF(), MODEL, kx.start(kx.UKF(), MODEL), ys[:11])
        return early.mean.sum() + kx.step(kx.UKF(), MODEL, state, ys[11])[1].mean.sum()

    ys = jnp.asarray(BATCH[0])
    expected = jax.value_and_grad(lambda ys: kx.run(kx.UKF(), MODEL, ys).mean.sum())(ys)
    monkeypatch.setattr("kcqf_jax._support.loops._MOST_STORED_IF_SHORT", 0)
    for found, wanted in zip(jax.value_and_grad(loss)(ys), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-4)


@pytest.mark.long_except("EKF")
@pytest.mark.parametrize("name", ["EKF", "cells"])
def test_step_takes_a_batchs_state(name):
    method = METHODS[name]
    state, first = kx.step(method, MODEL, kx.start(method, MODEL, key=KEY, runs=3), BATCH[:, 0])
    both = kx.run_batch(method, MODEL, np.stack([BATCH[:, 0], BATCH[:, 0] * np.nan], 1), key=KEY)
    assert_same(first, both[:, 0])
    assert_same(kx.step(method, MODEL, state, None)[1], both[:, 1])


def test_mistakes_are_named():
    state, cells = kx.start(kx.EKF(), MODEL, runs=3), METHODS["cells"]
    with pytest.raises(ValueError, match=r"ys must hold the state's 3 runs along its first axis, but has shape \(2,"):
        kx.advance(kx.EKF(), MODEL, state, BATCH[:2])
    with pytest.raises(TypeError, match="state must come from kx.start"):
        kx.advance(kx.UKF(), MODEL, state, BATCH)
    with pytest.raises(ValueError, match="per_run_inputs needs a state in which each run started on its own"):
        shared = eqx.filter_eval_shape(kx.start, cells, MODEL, key=KEY, runs=3)
        kx.advance(cells, MODEL, shared, BATCH, inputs=INPUTS, per_run_inputs=True)
    with pytest.raises(TypeError, match=r"initial\(u\) failed .* u= to kx.start"):
        kx.start(kx.EKF(), driven(placed))
    with pytest.raises(ValueError, match="gaussian must hold indices below 1"):
        kx.start(kx.ParticleFilter(8, gaussian=[3]), driven(placed), key=KEY, u=INPUTS[0, 0])
    short = kx.systems.example_b(steps=8)
    with pytest.raises(ValueError, match="cannot take 12 more, of the 8 steps"):
        kx.advance(kx.EKF(), short, kx.start(kx.EKF(), short), BATCH[0])
