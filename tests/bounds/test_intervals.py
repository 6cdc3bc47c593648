"""Every rule holds the function's values, in float32 as it is compiled and in float64, and is not much wider."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

from kcqf_jax.intervals import Interval, bounded, linearised, programs, rules

pytestmark = pytest.mark.optimised  # fused and approximate operations are what is tested
MATRIX, TABLE = np.float32([[1, -2, 0.3], [0, 0.7, 1e-3]]), np.float32([3, -1, 4, 1, -5, 9])
BOXES, POINTS = 400, 48


def each(*functions):
    return lambda x: jnp.concatenate([jnp.ravel(function(x)).astype(x.dtype) for function in functions])


def of_first(*functions):
    return each(*(lambda x, function=function: function(x[0]) for function in functions))


def loops(x):
    def step(carry, row):
        count, known, total = carry
        return (count + 1, known * 1.1, total * 0.5 + row * known + count), total * row

    last, outputs = lax.scan(step, (0, 1.0, jnp.zeros((), x.dtype)), x, reverse=True)
    repeated = lax.while_loop(lambda own: own[0] < 3, lambda own: (own[0] + 1, own[1] / 2 + x[0]), (0, x[1]))[1]
    return jnp.append(outputs, jnp.stack([last[2], repeated]))


@jax.custom_jvp
def with_a_false_derivative(x):
    return 3 * x


with_a_false_derivative.defjvp(lambda primals, tangents: (3 * primals[0], 0 * tangents[0]))

FUNCTIONS = {
    "arithmetic": each(
        lambda x: (x[0] + 1e3) - 1e3 + x[1] * x[2],
        lambda x: -x[0] / 3 + x[1] / x[2],
        lambda x: x[0] * x[0] - jnp.square(x[1]),
        lambda x: jnp.stack([x[0] ** 3, x[0] ** -2, x[0] ** 0, x.prod(), x.sum(), x[0] % 0.7]),
        jnp.cumsum,
    ),
    "powers": each(lambda x: x[0] ** 2.0, lambda x: x[0] ** -3.0, lambda x: x[0] ** 0.3, lambda x: x[0] ** x[1]),
    "exponentials": of_first(jnp.exp, jnp.exp2, jnp.expm1, jnp.log, jnp.log1p, jnp.sqrt, lax.rsqrt, jnp.cbrt),
    "circular": of_first(jnp.sin, jnp.cos, jnp.tan, jnp.arcsin, jnp.arccos, jnp.arctan),
    "hyperbolic": of_first(jnp.sinh, jnp.cosh, jnp.tanh, jnp.arcsinh, jnp.arccosh, jnp.arctanh),
    "sigmoids": of_first(jax.nn.sigmoid, special.erf, special.erfc, jax.nn.softplus),
    "polar": each(lambda x: jnp.arctan2(x[0], x[1]), jnp.linalg.norm, lambda x: jnp.exp(x[0]) * jnp.exp(x[1])),
    "kinks": each(
        jnp.abs,
        lambda x: jnp.stack([jnp.maximum(x[0], x[1]), jnp.minimum(x[0], 1), lax.clamp(x[1] - 1, x[0], x[1] + 1)]),
        lambda x: jnp.stack([x.max(), x.min(), *lax.cummax(x), *lax.cummin(x)]),
    ),
    "jumps": each(
        of_first(jnp.floor, jnp.ceil, jnp.round, jnp.sign, jnp.isfinite, lambda x: x.astype(int) * 2, jnp.isnan),
        lambda x: jnp.where(x[0] < x[1], x[2], -x[2] + 5),
        lambda x: jnp.stack([(x[0] <= 1) & (x[1] > 0), (x[0] >= 1) | ~(x[1] == 0), x[2] != 0, (x > 0).all(), x.any()]),
        lambda x: lax.cond(x[0] > 0.5, lambda y: y + 1, jnp.sin, x[1]),
        lambda x: lax.switch(jnp.int32(1), [jnp.sin, jnp.cos], x[1]),
    ),
    "indexing": each(
        lambda x: jnp.tile(jnp.pad(x[::-1], 1), 2).reshape(2, 5).T[1:3],
        lambda x: jnp.stack(jnp.unstack(jnp.concatenate(jnp.split(x, [1])[::-1]))),
        lambda x: x[jnp.array([2, 2, 0])].at[0].set(x[1]).at[jnp.array([1, 1])].add(x[:2]),
        lambda x: lax.dynamic_update_slice(x, lax.dynamic_slice(x, (jnp.int32(1),), (2,)), (0,)),
        lambda x: (
            jnp.asarray(TABLE)[jnp.clip(x[0], 0, 5).astype(int)] + jnp.asarray(TABLE)[jnp.clip(x, 0, 5).astype(int)]
        ),
    ),
    "products": each(
        lambda x: MATRIX.astype(x.dtype) @ x,
        lambda x: x[:2] @ x[1:],
        lambda x: jnp.linalg.inv(MATRIX[:, :2].astype(x.dtype)) @ x[:2],
    ),
    "a convolution": lambda x: jnp.convolve(x, x[:2]),
    "calls": each(
        loops,
        jax.jit(jax.checkpoint(lambda x: 2 * lax.stop_gradient(x))),
        with_a_false_derivative,
        lambda x: lax.optimization_barrier(jnp.array(x)),
        lambda x: jnp.cos(jnp.float32(1.2) * jnp.asarray(54321, x.dtype) + 0.1),
    ),
    "a Jacobian": each(
        jax.jacfwd(lambda x: jnp.sin(x[0] * x[1]) / (1 + x[2] ** 2)), jax.grad(lambda x: x @ jnp.tanh(x))
    ),
}


def boxes(random):
    """From points to wide ones, at many scales, and some with an end at 0 or 1."""
    centres = random.normal(size=(BOXES, 3)) * 10 ** random.choice([-6, -1, 0, 0, 0.5, 1, 4], (BOXES, 1))
    radii = np.abs(centres) * 10 ** random.uniform(-8, 0.5, (BOXES, 1)) * random.random((BOXES, 3))
    lower, upper = centres - radii, centres + radii
    lower[:40], upper[:40] = random.integers(2, size=(40, 3)), 1 + radii[:40]
    return Interval(np.float32(lower), np.float32(upper))


@pytest.mark.long_except("arithmetic")
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_bounds_hold_and_are_tight(name):
    function, random = FUNCTIONS[name], np.random.default_rng(0)
    box = boxes(random)
    shares = np.clip(random.uniform(-0.5, 1.5, (POINTS, BOXES, 3)), 0, 1)  # many are at the corners
    points = np.clip(np.float32(box.lower + shares * (np.float64(box.upper) - box.lower)), *box)
    # A batch of convolutions, each with a kernel of its own, takes a minute to compile.
    mapped = (lambda function: partial(lax.map, function)) if name == "a convolution" else jax.vmap
    plain, line = jax.jit(mapped(lambda box: (bounded(function, box), linearised(function, box))))(box)
    plain, line = jax.tree.map(np.float64, (plain, line))
    on_line = line.centre + np.einsum("bij,pbj->pbi", line.slopes, points - line.origin)
    compiled = np.float64(jax.jit(mapped(mapped(function)))(points))
    with jax.enable_x64():
        exact = np.asarray(jax.jit(mapped(mapped(function)))(np.float64(points)))
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves((plain, line)))
    with np.errstate(all="ignore"):
        for values in (compiled, exact):
            for outside in (
                (values < plain.lower) | (values > plain.upper),
                (values < line.box.lower) | (values > line.box.upper),
                np.abs(values - on_line) > line.remainder,
            ):
                assert not (outside & np.isfinite(compiled)).any(), np.argwhere(outside & np.isfinite(compiled))[:5]
        # Of boxes that are narrow, but far wider than their rounding, the typical one is within a few times its range.
        radii, spread = (box.upper - box.lower).max(1) / np.abs(box.upper).max(1), np.ptp(exact, axis=0)
        counts = ((radii > 1e-3) & (radii < 0.1))[:, None] & (spread > 1e-3 * np.abs(exact).max(0)) & (spread > 1e-4)
        for result in np.flatnonzero(counts.sum(0) > 10):
            ratios = ((line.box.upper - line.box.lower) / spread)[counts[:, result], result]
            assert np.median(ratios) < 1.5, result


def test_every_rule_is_among_those_tested():
    def names(program):
        for operation in getattr(program, "jaxpr", program).eqns:
            yield operation.primitive.name
            for inner in jax.tree.leaves(operation.params, lambda node: hasattr(node, "eqns")):
                yield from names(inner) if hasattr(inner, "eqns") else ()

    used = {name for function in FUNCTIONS.values() for name in names(jax.make_jaxpr(function)(jnp.ones(3)))}
    # These arise only in some versions of JAX, on a mesh, or in a `Flow`.
    alike = {"copy", "copy_p", "name", "sharding_constraint", "pvary", "differentiated_as", "one_minus_square"}
    assert set(rules.RULES) | set(programs._CONTROL) <= used | alike


def test_a_line_remembers_what_an_interval_forgets():
    box = Interval(jnp.array([0.9, 1.9]), jnp.array([1.1, 2.1]))
    found = linearised(lambda x: jnp.stack([x[0] * x[1] - 2 * x[0], jnp.log(x[0]) - x[0]]), box)
    np.testing.assert_allclose(found.slopes, [[0, 1], [0, 0]], atol=1e-5)
    np.testing.assert_allclose(found.remainder, [0.1 * 0.1, (-np.log(0.9) - 0.1) / 2], rtol=0.01)


def test_an_operation_with_no_rule_is_named_with_the_users_line():
    def ranked(x):
        return jnp.sort(x)

    box = Interval(jnp.zeros(3), jnp.ones(3))
    jnp.sort(box.lower)  # so that JAX's own trace of it has another line
    with pytest.raises(
        NotImplementedError, match=rf"'sort', at .*test_intervals.py:{ranked.__code__.co_firstlineno + 1}"
    ):
        bounded(ranked, box)
    with pytest.raises(NotImplementedError, match=r"'while'.*number of turns depends on the state"):
        bounded(lambda x: lax.while_loop(lambda y: y[0] < 1, lambda y: y + 1, x), box)
