"""Each main case as a user would write it in a few lines of JAX, with no gaps and no status.

All return the means and the variances, with the runs first.
"""

import jax
import jax.numpy as jnp
from jax import lax

from ..census.cases import MOVE
from ..contenders.equations import drift

A = (10.0, 1.0)  # example A's variances of the process and of the measurement noise
_RUNS_AT_ONCE = 64


def moved(x, key, row, q):
    return drift(x, row, jnp) + q**0.5 * jax.random.normal(key, x.shape)


def log_fit(y, x, r):
    return -((y - x**2 / 20) ** 2 / r + jnp.log(2 * jnp.pi * r)) / 2


def moments(log_weights, x):
    weights = jax.nn.softmax(log_weights)
    mean = jnp.sum(weights * x)
    return mean, jnp.sum(weights * (x - mean) ** 2)


def first_states(key, samples, rows):
    """Also a key and a number for each row."""
    keys = jax.random.split(key, rows + 1)
    return 2**0.5 * jax.random.normal(keys[-1], (samples,)), (keys[:-1], jnp.arange(rows))


def _with_three_keys(of_run, ys, key, samples, variances):
    """`of_run` gets the states, and the log weights from the latest reading and from the two before it."""
    (q, r), padded = variances, jnp.pad(ys, ((0, 0), (2, 0)))

    @jax.checkpoint
    def step(window, item):
        key, row = item
        window = jnp.concatenate([window[1:], moved(window[-1], key, row, q)[None]])

        def weighed(readings):
            logs = jnp.where(row + jnp.arange(3)[:, None] >= 2, log_fit(readings[:, None], window, r), 0)
            return of_run(window[-1], logs[2], logs[0] + logs[1])

        return window, lax.map(weighed, lax.dynamic_slice_in_dim(padded, row, 3, 1), batch_size=_RUNS_AT_ONCE)

    x, rows = first_states(key, samples, ys.shape[1])
    return jax.tree.map(jnp.transpose, lax.scan(step, jnp.stack([x] * 3), rows)[1])


def kcqf(ys, key, samples):
    return _with_three_keys(lambda x, new, old: moments(new + old, x), ys, key, samples, A)


def kcqf_gradient(ys, key, samples):
    def term(x, new, old):
        return jax.nn.logsumexp(new + old) - jax.nn.logsumexp(old)

    return jax.grad(lambda variances: _with_three_keys(term, ys, key, samples, variances).sum())(jnp.array(A))


def cells(ys, key, samples, count):
    """A hidden Markov filter on cells of equal shares of the samples."""

    def labelled(x):
        return jnp.searchsorted(jnp.quantile(x[:4096], jnp.arange(1, count) / count), x)

    def step(carry, item):
        (x, before, chances), (y, key, row) = carry, item
        x = moved(x, key, row, A[0])
        labels = labelled(x)
        moves = jnp.zeros((count, count)).at[before, labels].add(1)
        sizes = jnp.maximum(moves.sum(0), 1)
        centres, readings, squares = (jnp.zeros(count).at[labels].add(x**power) / sizes for power in (1, 2, 4))
        noise = A[1] + (squares - readings**2) / 400
        predicted = jnp.matmul(chances, moves / jnp.maximum(moves.sum(1, keepdims=True), 1), precision="highest")
        logs = jnp.log(predicted + 1e-30) + log_fit(y[:, None], jnp.sqrt(readings)[None], noise[None])
        return (x, labels, jax.nn.softmax(logs)), jax.vmap(moments, (0, None))(logs, centres)

    x, rows = first_states(key, samples, ys.shape[1])
    first = x, labelled(x), jnp.full((len(ys), count), 1 / count)
    return jax.tree.map(jnp.transpose, lax.scan(step, first, (ys.T, *rows))[1])


def particles(ys, key, samples):
    """The bootstrap filter, with systematic resampling at every row."""

    def step(x, item):
        y, key, row = item
        of_noise, of_picks = jax.random.split(key)
        x = moved(x, of_noise, row, A[0])
        logs, points = log_fit(y, x, A[1]), (jnp.arange(samples) + jax.random.uniform(of_picks)) / samples
        return x.at[jnp.searchsorted(jnp.cumsum(jax.nn.softmax(logs)), points)].get(mode="clip"), moments(logs, x)

    def of_run(ys, key):
        x, rows = first_states(key, samples, len(ys))
        return lax.scan(step, x, (ys, *rows))[1]

    return jax.vmap(of_run)(ys, jax.random.split(key, len(ys)))


def kalman(ys, key):
    """The textbook filter for the tracker, one row after another."""

    def step(belief, y):
        mean, cov = MOVE @ belief[0], MOVE @ belief[1] @ MOVE.T + 0.01 * jnp.eye(4)
        gain = jnp.linalg.solve(cov[:2, :2] + jnp.eye(2), cov[:2]).T
        belief = mean + gain @ (y - mean[:2]), cov - gain @ cov[:2]
        return belief, belief

    with jax.default_matmul_precision("highest"):
        return jax.vmap(lambda run: lax.scan(step, (jnp.zeros(4), jnp.eye(4)), run)[1])(ys)
