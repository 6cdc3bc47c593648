"""The paper's rule: take the readings that correlate most with the state (Eq. 30)."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._support.checks import require_memory
from ..._support.derivatives import detached
from ..._support.forms import Form
from ..._support.loops import even_blocks, light_scan
from ..._support.numerics import largest_value, matmul, safe_divide
from ..._support.types import Inputs, MaybeKey, PerSample, Values
from ...kernels.fused import MOST_FUSED_COMPONENTS
from ...kernels.reductions import reduce_together
from ...method import Split
from ..frame import STORING_CURE, Frame, RowData
from ..readings import Readings, Table
from .base import Selection, highest_scoring

Scores = Float[Array, "patterns candidates targets"]
Targets = Float[Array, "targets samples"]

_MOST_RANKING_ROUNDS = 16


def reference_values(
    predicted: Float[Array, "slots samples"],
    noise_variance: Float[Array, " slots"],
    targets: Targets,
    log_prior: PerSample,
    split: Split,
    form: Form,
) -> Float[Array, "slots targets"]:
    """Eq. 30: |correlation| of each noisy reading with each target, over the ensemble."""

    def deviations(values: Float[Array, "size samples"]) -> Float[Array, "size samples"]:
        counted = (log_prior == 0)[None] & (values < largest_value())
        terms = counted.astype(values.dtype), jnp.where(counted, values, 0)
        sums = reduce_together(*((lax.add, term) for term in terms)) if fused else [term.sum(-1) for term in terms]
        count, total = (split.total(part)[:, None] for part in sums)
        return jnp.where(counted, values - safe_divide(total, count), 0) * safe_divide(1.0, jnp.sqrt(count))

    fused = form.accelerator and len(targets) <= MOST_FUSED_COMPONENTS
    readings, states = deviations(detached(predicted)), deviations(detached(targets))
    if fused:  # a matrix product would store the deviations of the whole table
        products = readings**2, *(readings * state[None] for state in states)
        variance, *columns = reduce_together(*((lax.add, product) for product in products))
        covariance = jnp.stack(columns, 1)
    else:
        variance, covariance = jnp.sum(readings**2, -1), matmul(readings, states.T)
    variance, state_variance, covariance = map(split.total, (variance, jnp.sum(states**2, -1), covariance))
    spread = jnp.sqrt(variance + noise_variance)[:, None] * jnp.sqrt(state_variance)[None]
    return jnp.nan_to_num(safe_divide(jnp.abs(covariance), spread))


def candidate_scores(data: RowData, targets: Targets, split: Split, form: Form) -> Scores:
    """Eq. 30 for each candidate: through the whole table, unless that is much longer than the list."""
    table, slot = data.table, data.candidates.slot
    if 2 * slot.size >= len(table.predicted):
        return reference_values(table.predicted, table.noise_variance, targets, data.frame.log_prior, split, form)[slot]
    own = slot.ravel()
    scores = reference_values(
        table.predicted[own], table.noise_variance[own], targets, data.frame.log_prior, split, form
    )
    return scores.reshape(*slot.shape, -1)


class ByCorrelation(Selection):
    """Each component of the state takes the candidates with its highest reference values."""

    split: Split
    form: Form
    angles: tuple[int, ...] = ()

    @property
    def ranks_readings(self) -> bool:
        return True

    def choose(self, data: RowData, precomputed: Float[Array, "slots n"] | None) -> Readings:
        if precomputed is not None:
            return self._by_scores(data.candidates, precomputed[data.candidates.slot])
        scores = self._of_states(lambda targets: candidate_scores(data, targets, self.split, self.form), data.frame)
        return self._by_scores(data.candidates, scores)

    def _of_states(self, score: Callable[[Targets], Values], frame: Frame) -> Values:
        """An angle scores as its sine or its cosine does, whichever is the higher."""
        if not self.angles:
            return score(frame.states)
        size, places = len(frame.states), np.array(self.angles)
        angles = frame.states[places]
        scores = score(jnp.concatenate([frame.states.at[places].set(jnp.sin(angles)), jnp.cos(angles)]))
        return scores[..., :size].at[..., places].max(scores[..., size:])

    def _by_scores(self, candidates: Readings, scores: Scores) -> Readings:
        return highest_scoring(candidates, scores.mT, self.n_keys)

    def precompute(
        self, frames: Frame, table: Table, inputs: Inputs, key: MaybeKey, gaps_known: bool
    ) -> Float[Array, "steps slots n"] | None:
        """Score every reading at every row, unless it is known which readings will be candidates."""
        if gaps_known:
            return None
        (steps, size, _), slots = frames.states.shape, len(table.predicted)
        require_memory(steps * slots * size, f"Ranking the readings of {steps:,} steps", STORING_CURE)

        def of_row(frame: Frame) -> Float[Array, "slots n"]:
            score = partial(reference_values, table.predicted, table.noise_variance)
            return self._of_states(lambda targets: score(targets, frame.log_prior, self.split, self.form), frame)

        return lax.map(of_row, frames)


class Covering(ByCorrelation):
    """Joint keys for a vector state: each goes where most is still unexplained.

    Ranking by a sum of scores could spend every key on one component. Correlations have no units. Many keys are
    taken several at a time, or the work would grow with their square.
    """

    def _by_scores(self, candidates: Readings, scores: Scores) -> Readings:
        explained = jnp.minimum(scores**2, 0.999)

        if self.n_keys > _MOST_RANKING_ROUNDS:
            index, used = jax.vmap(self._in_rounds)(candidates.used, explained)
            return candidates.pick(index[:, None], used[:, None])

        def add_key(carry: tuple, _: None) -> tuple[tuple, tuple]:
            free, unexplained = carry
            gain = jnp.sum(explained * unexplained[:, None], -1)
            choice = jnp.argmax(jnp.where(free, gain, -1), -1)
            chosen = jnp.arange(free.shape[1])[None] == choice[:, None]
            unexplained = unexplained * (1 - jnp.where(chosen[..., None], explained, 0).sum(1))
            unexplained = jnp.maximum(unexplained / unexplained.max(-1, keepdims=True), 1e-20)
            return (free & ~chosen, unexplained), (choice, free.any(-1))

        first = candidates.used, jnp.ones_like(scores[:, 0])
        index, used = light_scan(self.form, add_key, first, None, self.n_keys)[1]
        return candidates.pick(index.T[:, None], used.T[:, None])

    def _in_rounds(
        self, available: Bool[Array, " candidates"], explained: Float[Array, "candidates n"]
    ) -> tuple[Int[Array, " d"], Bool[Array, " d"]]:
        rounds, at_once = even_blocks(self.n_keys, -(-self.n_keys // _MOST_RANKING_ROUNDS))

        def add_keys(carry: tuple, _: None) -> tuple[tuple, tuple]:
            free, log_unexplained = carry
            gain = matmul(explained, jnp.exp(jnp.maximum(log_unexplained - log_unexplained.max(), -46)))
            top, chosen = lax.top_k(jnp.where(free, gain, -1), at_once)
            log_unexplained += jnp.log1p(-explained[chosen]).sum(0)
            return (free.at[chosen].set(False), log_unexplained), (chosen, top >= 0)

        index, used = lax.scan(add_keys, (available, jnp.zeros_like(explained[0])), length=rounds)[1]
        return index.ravel()[: self.n_keys], used.ravel()[: self.n_keys]
