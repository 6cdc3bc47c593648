"""What `infer` returns."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from .._support.calls import filter_jit
from .._support.checks import count, import_extra
from .._support.layout import Layout
from .._support.types import External, Given, Inputs, RandomKey, Tree
from ..data import Data
from ..drivers import Simulation, forecast, simulate, smooth
from ..drivers.arguments import checked_key
from ..drivers.report import warn_about
from ..estimate import Estimate
from ..method import Method
from .averaging import averaged
from .chains import Chains
from .checks import Findings, import_arviz
from .target import Target, evenly_spaced

_DRAWS = 256
_OF_ANOTHER_MODEL = (
    "The likelihood of {} is approximate here, so this is the posterior of a different model. To make it exact, pass "
    "a particle filter as correct=."
)


class Call(NamedTuple):
    """What `infer` was given."""

    target: Target
    data: Data
    ys: Given
    inputs: Inputs
    times: Given
    key: RandomKey


def labels_of(params: Tree) -> list[str]:
    """A name for each entry, behind the axes of chains and draws."""
    layout = Layout.of_arrays(params, 2)
    return [f"params_{label}".rstrip("_") if layout.is_array else label for label in layout.labels]


def flattened(params: Tree) -> np.ndarray:
    """With the axes (chains, draws, entries)."""
    return np.concatenate(
        [np.reshape(leaf, (*leaf.shape[:2], -1)) for leaf in jax.device_get(jax.tree.leaves(params))], -1
    )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Inference:
    """Draws of the parameters' posterior. It prints as a verdict and a table.

    Attributes:
        params: equally weighted draws, in the structure of the prior, with the axes (chains, draws) first.
        ok: whether every check passed. An approximate likelihood fails none, so look at `likelihood` too.
        advice: what is wrong, and what to try. It is empty if the result is `ok`.
        sampler: "nuts", "metropolis" or "smc".
        likelihood: "exact", "unbiased" or "corrected", all of which give the model's posterior; or "approximate".
        likelihood_noise: the standard deviation of the log-likelihood between seeds, at a central draw. With
            `correct`, it is that method's.
        log_evidence: with "smc", the log density of the data under the prior. It is None otherwise.
        log_evidence_error: its standard error, from the differences between the chains, if there are several.
        _findings: for the package's own use.
        _chains: likewise.
        _call: likewise.

    Example:
        >>> posterior.params["q"].shape, posterior.likelihood
        ((4, 1000), 'exact')
    """

    params: Tree
    ok: bool
    advice: str
    sampler: str
    likelihood: str
    likelihood_noise: float
    log_evidence: float | None
    log_evidence_error: float | None
    _findings: Findings
    _chains: Chains
    _call: Call

    def summary(self) -> External:
        """A pandas DataFrame with a row for each parameter. Its heading names the kind of likelihood."""
        pandas, values = import_extra("pandas", "infer"), flattened(self.params).astype(float)
        values, mixing = values.reshape(-1, values.shape[-1]), self._findings.mixing
        columns = {"mean": values.mean(0), "std": values.std(0, ddof=1)}
        columns |= zip(("2.5%", "50%", "97.5%"), np.quantile(values, [0.025, 0.5, 0.975], axis=0), strict=True)
        frame = pandas.DataFrame(columns | mixing._asdict(), index=self._findings.labels)
        return frame.rename_axis(columns=f"{self.likelihood} likelihood")

    def to_arviz(self) -> External:
        """The draws as ArviZ holds them, with a variable for each leaf."""
        arviz = import_arviz()
        posterior = {
            jax.tree_util.keystr(path, simple=True, separator=".") or "params": np.asarray(leaf)
            for path, leaf in jax.tree.leaves_with_path(self.params)
        }
        stats = {"diverging": self._chains.diverged, "data_log_density": self._chains.draws.log_likelihood}
        groups = {"posterior": posterior, "sample_stats": stats}
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)

    def _some_draws(self, draws: int) -> Tree:
        """Evenly spaced ones, from all chains."""
        draws, params = count("draws", draws), jax.device_get(self.params)
        return jax.tree.map(lambda leaf: evenly_spaced(leaf.reshape(-1, *leaf.shape[2:]), draws), params)

    def _key(self, key: Given) -> RandomKey:
        checked = checked_key(self._call.key if key is None else key, "infer")
        assert checked is not None
        return checked

    def _averaged(
        self, call: Callable[..., Estimate], method: Method | None, draws: int, key: Given, **options: Given
    ) -> Estimate:
        target, _, ys, inputs, times, _ = self._call
        objective = target.objective
        given = {name: value for name, value in options.items() if value is not None}
        options = {"inputs": inputs, "times": times, "per_run_inputs": objective.per_run_inputs} | given

        def of_draw(params: Tree, key: RandomKey) -> Estimate:
            own = objective.method if method is None else method
            return call(own, objective.build(params), ys, key=key, batched=objective.batched, **options)

        mixture = averaged(target, of_draw, self._some_draws(draws), self._key(key))
        warn_about(mixture.status)
        return mixture

    def smooth(
        self, *, at: Given = None, method: Method | None = None, draws: int = _DRAWS, key: Given = None
    ) -> Estimate:
        """The states given all the readings, with the parameters' uncertainty: the mixture of the draws' smoothers.

        Args:
            at: as for `kx.smooth`.
            method: the smoother. By default it is the `method` that `infer` was given, and not its `correct`.
            draws: how many of the parameters' draws to use.
            key: a random seed. By default it follows from that of `infer`.
        """
        return self._averaged(smooth, method, draws, key, at=at)

    def forecast(
        self,
        steps: int | None = None,
        *,
        inputs: Inputs = None,
        times: Given = None,
        at: Given = None,
        readings: bool = False,
        method: Method | None = None,
        draws: int = _DRAWS,
        key: Given = None,
    ) -> Estimate:
        """`kx.forecast`, with the parameters' uncertainty: the mixture of the draws' forecasts.

        Args:
            steps: how many steps to look ahead.
            inputs: with a row for each reading, and then one for each step ahead.
            times: as for `kx.forecast`. By default they are those that `infer` was given.
            at: the times to look ahead to, in place of `steps`.
            readings: describe the readings, with draws of them in `posterior`, in place of the states.
            method: as for `smooth`.
            draws: likewise.
            key: likewise.
        """
        options = {"steps": steps, "inputs": inputs, "times": times, "at": at, "readings": readings}
        return self._averaged(forecast, method, draws, key, **options)

    def simulate(self, draws: int = _DRAWS, *, key: Given = None) -> Simulation:
        """New data at the real data's inputs and stamps. The first axis is that of the parameters' draws.

        Args:
            draws: how many of the parameters' draws to use.
            key: a random seed. By default it follows from that of `infer`.
        """
        params = self._some_draws(draws)
        return _simulated(self._call.target, params, jax.random.split(self._key(key), draws))

    def __repr__(self) -> str:
        (chains, draws), findings = self._chains.diverged.shape, self._findings
        lines = [f"Inference by {self.sampler}, {chains} x {draws:,} draws: {'ok' if self.ok else 'not ok'}"]
        table = self.summary().round({"ess_bulk": 0, "ess_tail": 0})
        lines.append(table.to_string(float_format="{:.4g}".format, max_rows=24))
        if self.likelihood_noise:
            lines.append(f"The log-likelihood varies by {self.likelihood_noise:.2g} between seeds.")
        if findings.weights is not None:
            lines.append(f"Of the correction's weights, {findings.weights.effective_share:.0%} are effective.")
        if self.log_evidence is not None:
            error = "" if self.log_evidence_error is None else f" +/- {self.log_evidence_error:.2f}"
            lines.append(f"The log evidence is {self.log_evidence:.2f}{error}.")
        if self.likelihood == "approximate":
            lines.append(_OF_ANOTHER_MODEL.format(type(self._call.target.objective.method).__name__))
        return "\n".join(lines + [self.advice] * bool(self.advice))


@filter_jit
def _simulated(target: Target, params: Tree, keys: Given) -> Simulation:
    objective = target.objective
    steps, runs = objective.ys.shape[objective.batched], len(objective.ys) if objective.batched else None
    options = {"inputs": objective.inputs, "times": objective.clock, "per_run_inputs": objective.per_run_inputs}
    return jax.vmap(lambda own, key: simulate(objective.build(own), steps, key=key, runs=runs, **options))(params, keys)
