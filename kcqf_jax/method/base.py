"""What every method has."""

import abc

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Key

from .._support.draws import Draws
from .._support.loops import map_in_blocks
from .._support.trees import row_numbers, take, updated
from .._support.types import (
    Batch,
    Inputs,
    MaybeKey,
    Memory,
    ReadingVector,
    Row,
    Series,
    WholeRuns,
)
from ..engine.system import System
from ..estimate import Estimate
from ..model import Model
from .split import Split

_LOOKING_BACK = "kx.KCQF, kx.CellKCQF, kx.ParticleFilter, kx.EKF, kx.UKF, kx.CKF or kx.EnKF"
_REFUSALS = {
    "smooth": "be able to smooth, but {} cannot. Use " + _LOOKING_BACK,
    "sample_paths": "be able to draw paths, but {} cannot. Use " + _LOOKING_BACK,
    "prepare": "be a kx.KCQF or a kx.CellKCQF, but got {}, which has nothing to prepare. Use kx.run",
}


def lacks(method: object, hook: str) -> TypeError:
    """The error for a call that needs a hook which the method does not have."""
    return TypeError(f"method must {_REFUSALS[hook].format(type(method).__name__)}.")


class _OptionalHooks(eqx.Module):
    """These belong to the classes in `abilities`. They are here too for programs that look them up on any method."""

    def smooth(self, system: System, ys: Series, inputs: Inputs, key: MaybeKey) -> Estimate:
        raise lacks(self, "smooth")

    def sample_paths(
        self, system: System, ys: Series, inputs: Inputs, key: MaybeKey, draws: Draws
    ) -> tuple[Estimate, WholeRuns]:
        raise lacks(self, "sample_paths")

    def prepare(self, system: System, steps: int, inputs: Inputs, key: MaybeKey) -> Memory:
        raise lacks(self, "prepare")

    def filter_prepared(self, system: System, prepared: Memory, ys: Batch, inputs: Inputs) -> Estimate:
        raise NotImplementedError

    def filter_batch(self, system: System, ys: Batch, inputs: Inputs, key: MaybeKey, split: Split) -> Estimate:
        raise NotImplementedError


class Method(_OptionalHooks):
    """A filter's settings and its algorithm. A subclass needs only `start` and `step`.

    Whatever else it can do, it shows by further base classes, such as `Smoother`.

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
    def parallel_in_time(self) -> bool:
        """Whether it takes no loop over all the rows. The checks then take none either."""
        return False

    @property
    def takes_rotations(self) -> bool:
        """Whether it allows for a `RandomRotation`, whose quaternions q and -q are alike. If not, one is refused."""
        return False

    def check(self, model: Model) -> None:
        """Raise if this method cannot filter the model."""

    def runs_at_once(self, system: System) -> int:
        """How many runs to filter side by side, where they share nothing."""
        return system.form.runs_at_once

    def for_likelihood(self) -> "Method":
        """This method, set to fill `Estimate.log_likelihood`."""
        return self

    def has_exact_likelihood(self, system: System, u: Inputs) -> bool:
        """Whether its likelihood is the model's own, or an unbiased estimate of that. `u` is one row of inputs."""
        return False

    def for_training(self) -> "Method":
        """This method, with the gradient that `fit` should use."""
        return self

    def for_batch(self, ys: Float[np.ndarray | Array, "runs ..."]) -> "Method":
        """This method, sized for a batch of known readings."""
        return self

    def keeps_cov(self, system: System) -> bool:
        """Whether its estimates hold covariances, and not only variances."""
        return True

    def filter(self, system: System, ys: Series, inputs: Inputs, key: MaybeKey) -> Estimate:
        """One whole sequence. By default it scans `step`."""
        carry = self.start(system, key, take(inputs, 0))
        rows = (ys, row_numbers(ys.shape[0]), inputs)
        return system.scan_rows(lambda carry, row: self.step(system, carry, *row), carry, rows)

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
