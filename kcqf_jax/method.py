"""What a method must offer the drivers, and what it is handed.

A method is a filter's settings with its algorithm. The drivers check the user's data, bind the model into a
`System`, and call the hooks of `Method`. To write your own, subclass it with `start` and `step`.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Key, Shaped

from ._support.derivatives import detached
from ._support.draws import GROUP, Draws, Stream
from ._support.loops import from_blocks, in_blocks, map_in_blocks
from ._support.trees import row_numbers, take, updated
from ._support.types import (
    Batch,
    Inputs,
    MaybeKey,
    Memory,
    PerSample,
    Predicted,
    ReadingVector,
    Row,
    Series,
    Tree,
    Values,
    Vector,
    WholeRuns,
)
from .distributions import Distribution
from .engine.system import System
from .estimate import Estimate
from .model import Model
from .noise.base import Noise
from .noise.bundle import leaves_of_noise
from .noise.white import White

__all__ = ["Method", "Split", "System"]

_LOOKING_BACK = "kx.KCQF, kx.CellKCQF, kx.ParticleFilter, kx.EKF, kx.UKF or kx.CKF"


class Split(NamedTuple):
    """How the samples are spread over devices, as `Method.filter_batch` sees it from inside a `shard_map`.

    Attributes:
        axis: the mesh axis that splits them, or None if one device holds them all.
        devices: how many devices lie along it.

    Example:
        >>> from kcqf_jax.method import Split
        >>> Split("samples", 4).share(1024)
        256
    """

    axis: str | None = None
    devices: int = 1

    def total(self, values: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
        """The sum over the devices."""
        return values if self.axis is None else lax.psum(values, self.axis)

    def largest(self, values: Values) -> Values:
        """The maximum over the devices."""
        return values if self.axis is None else lax.pmax(detached(values), self.axis)

    def of_first(self, samples: int, log_weights: PerSample) -> Float[Array, " kept"]:
        """The first log weights here, with -inf for those that are not among the first of the whole ensemble."""
        if self.axis is None:
            return log_weights[:samples]
        first = lax.axis_index(self.axis) * len(log_weights)
        return jnp.where(first + jnp.arange(len(log_weights)) < samples, log_weights, -jnp.inf)[:samples]

    def share(self, samples: int) -> int:
        """How many of the samples each device holds. The last ones may be padding."""
        return samples if self.axis is None else -(-samples // (GROUP * self.devices)) * GROUP

    def shared_out(self, function: Callable[[Tree], Tree], tree: Tree) -> Tree:
        """`function(tree)`, where each device takes a share of the leading axis, and all get the whole result."""
        if self.axis is None:
            return function(tree)
        total = len(jax.tree.leaves(tree)[0])
        own = take(in_blocks(tree, self.devices, -(-total // self.devices)), lax.axis_index(self.axis))
        return from_blocks(lax.all_gather(function(own), self.axis), total)

    def draws(self, key: MaybeKey, stream: Stream, samples: int) -> Draws:
        """This device's share of the random numbers for an ensemble."""
        first = 0 if self.axis is None else lax.axis_index(self.axis) * self.share(samples)
        return Draws.of(key, stream, self.share(samples), first)


UNSPLIT = Split()


class ReadingsAhead(NamedTuple):
    """A row's readings before they are seen, as a mixture of a law for each of some weighted samples."""

    law_at: Callable[[Vector], tuple[Distribution, Vector]]  # as `System.reading_law` at that row
    predicted: Predicted  # what it takes
    log_weights: PerSample


class Method(eqx.Module):
    """A filter's settings and its algorithm. A subclass needs only `start` and `step`.

    Here states and readings are always vectors, a reading is finite or NaN, and the drivers have checked
    the arguments. They restore the user's shapes afterwards. If `step` gives no `log_likelihood`, then
    `kx.log_likelihood` and `kx.diagnose` predict each reading from what `step` returns when the reading is missing.

    Example:
        >>> from kcqf_jax.method import Method
        >>> isinstance(kx.EKF(), Method), kx.EKF().random
        (True, False)
    """

    @abc.abstractmethod
    def start(self, system: System, key: MaybeKey, u: Inputs) -> Memory:
        """The carry before the first row: a pytree of arrays. `u` is an example of one row of inputs."""

    @abc.abstractmethod
    def step(self, system: System, carry: Memory, y: ReadingVector, row: Row, u: Inputs) -> tuple[Memory, Estimate]:
        """The next carry, and an `Estimate` with a mean of shape (n,), a cov of shape (n, n) and a status."""

    @property
    def random(self) -> bool:
        """Whether it draws random numbers, and so needs a seed."""
        return True

    @property
    def shares_samples(self) -> bool:
        """Whether one ensemble, drawn with one seed, serves a whole batch."""
        return False

    @property
    def forgets_readings(self) -> bool:
        """Whether older readings are thrown away, so that `diagnose` should suggest a larger `n_keys`."""
        return False

    @property
    def _parallel_in_time(self) -> bool:
        """Whether it takes no loop over all the rows. The checks then take none either."""
        return False

    def check(self, model: Model) -> None:
        """Raise if this method cannot filter the model."""

    def runs_at_once(self, system: System) -> int:
        """How many runs to filter side by side, where they share nothing."""
        return system.form.runs_at_once

    def for_likelihood(self) -> "Method":
        """This method, set to fill `Estimate.log_likelihood`."""
        return self

    def for_training(self) -> "Method":
        """This method, with the gradient that `fit` should use."""
        return self

    def for_batch(self, ys: Float[np.ndarray | Array, "runs ..."]) -> "Method":
        """This method, sized for a batch of known readings."""
        return self

    def _takes_padding(self, model: Model) -> bool:
        """Whether unread rows after the data leave its results as they are. See `System.data_rows`."""
        return is_built_in(self)

    def _readings_ahead(self, system: System, carry: Memory, draws: Draws, row: Row, u: Inputs) -> ReadingsAhead | None:
        """From the carry before that row. With None, they are found from what `step` says of the state."""
        return None

    def _keeps_cov(self, system: System) -> bool:
        """Whether its estimates hold covariances, and not only variances."""
        return True

    def _split_over(self, split: Split) -> "Method | None":
        """This method, sharing each run's work among those devices; or None if it cannot."""
        return None

    def filter(self, system: System, ys: Series, inputs: Inputs, key: MaybeKey) -> Estimate:
        """One whole sequence. By default it scans `step`."""
        carry = self.start(system, key, take(inputs, 0))
        rows = (ys, row_numbers(ys.shape[0]), inputs)
        return system.scan_rows(lambda carry, row: self.step(system, carry, *row), carry, rows)

    def filter_batch(self, system: System, ys: Batch, inputs: Inputs, key: MaybeKey, split: Split) -> Estimate:
        """Filter runs that share their samples. Only a method that `shares_samples` needs this."""
        raise NotImplementedError

    def filter_each(
        self, system: System, ys: Batch, inputs: Inputs, keys: Key[Array, " runs"] | None, own_inputs: bool
    ) -> Estimate:
        """Filter each run on its own, as many at a time as suit the device."""

        system = updated(system, separate_runs=len(ys))

        def one(run: tuple[Series, MaybeKey, Inputs]) -> Estimate:
            readings, key, run_inputs = run
            if own_inputs:
                return self.filter(system.starting_at(take(run_inputs, 0)), readings, run_inputs, key)
            return self.filter(system, readings, inputs, key)

        runs = (ys, keys, inputs if own_inputs else None)
        return map_in_blocks(jax.vmap(one), runs, self.runs_at_once(system))

    def prepare(self, system: System, steps: int, inputs: Inputs, key: MaybeKey) -> Memory:
        """All that can be computed for `steps` rows before any reading comes, as a pytree of arrays."""
        raise TypeError(
            f"method must be a kx.KCQF or a kx.CellKCQF, but got {type(self).__name__}, "
            "which has nothing to prepare. Use kx.run."
        )

    def filter_prepared(self, system: System, prepared: Memory, ys: Batch, inputs: Inputs) -> Estimate:
        """Filter runs of at most the prepared length, with the result of `prepare`."""
        raise NotImplementedError

    def smooth(self, system: System, ys: Series, inputs: Inputs, key: MaybeKey) -> Estimate:
        """As `filter`, given the later readings too."""
        raise TypeError(f"method must be able to smooth, but {type(self).__name__} cannot. Use {_LOOKING_BACK}.")

    def sample_paths(
        self, system: System, ys: Series, inputs: Inputs, key: MaybeKey, draws: Draws
    ) -> tuple[Estimate, WholeRuns]:
        """`draws.count` state paths given all of `ys`, after an estimate whose status says how far to trust them."""
        raise TypeError(f"method must be able to draw paths, but {type(self).__name__} cannot. Use {_LOOKING_BACK}.")


def is_built_in(method: Method) -> bool:
    """Whether this is one of the package's own methods. A user's subclass may change any hook."""
    return type(method).__module__.startswith("kcqf_jax.")


def require_some_noise(method: Method, model: Model) -> None:
    """Raise if a reading has no density to weigh samples by."""
    white = [noise for noise in leaves_of_noise(model.measurement_noise) if isinstance(noise, White)]
    if any(not noise.has_density and (noise.gaussian or noise.period is not None) for noise in white):
        raise ValueError(
            f"{type(method).__name__} needs a density for measurement_noise, but it has none: its variance is zero, "
            "its covariance singular, or it wraps a law with no log_prob. Give every channel some noise, or "
            "use kx.EKF or kx.UKF, which take exact readings."
        )


def needs_keys(method: Method, name: str, noise: Noise) -> ValueError:
    """The error for a noise whose memory this method can only approximate."""
    method_name = type(method).__name__
    return ValueError(
        f"n_keys is None, but {method_name} can take this {type(noise).__name__} in {name} only as an approximation: "
        "the Gaussian with its moments, given its last n_keys values. Pass n_keys=8, say. Or use kx.KCQF, which "
        "takes it as it is, or ignore any memory with kx.forget_memory(model)."
    )
