"""What a method can do beyond filtering. It shows each ability by having that class among its bases."""

import abc
from typing import NamedTuple

import jax
from jaxtyping import Array, Float, Int

from .._support.draws import Draws
from .._support.loops import map_in_blocks
from .._support.types import (
    Batch,
    ChannelMask,
    Inputs,
    MaybeKey,
    Memory,
    PerSample,
    Predicted,
    ReadingVector,
    Row,
    Series,
    WholeRuns,
)
from ..distributions.diffuse import Diffuse
from ..distributions.structured import holds
from ..engine.system import System
from ..estimate import Estimate
from ..model import Model
from ..observation import LawAt
from .base import Method, lacks
from .split import Split


def _has_hook(subclass: type, hook: str) -> bool:
    """As in `collections.abc`, a method that has the hook counts as having the base class."""
    bases = subclass.__mro__
    return Method in bases and any(hook in vars(base) for base in bases if base not in Method.__mro__)


class Smoother(Method):
    """A method that works in `kx.smooth`.

    Example:
        >>> [isinstance(method, kx.method.Smoother) for method in (kx.EKF(), kx.PGM(100))]
        [True, False]
    """

    @abc.abstractmethod
    def smooth(self, system: System, ys: Series, inputs: Inputs, key: MaybeKey) -> Estimate:
        """As `filter`, given the later readings too."""

    @classmethod
    def __subclasshook__(cls, subclass: type) -> bool:
        return (cls is Smoother and _has_hook(subclass, "smooth")) or NotImplemented


class PathSampler(Method):
    """A method that works in `kx.sample_paths`.

    Example:
        >>> [isinstance(method, kx.method.PathSampler) for method in (kx.EnKF(20), kx.PGM(100))]
        [True, False]
    """

    @abc.abstractmethod
    def sample_paths(
        self, system: System, ys: Series, inputs: Inputs, key: MaybeKey, draws: Draws
    ) -> tuple[Estimate, WholeRuns]:
        """`draws.count` state paths given all of `ys`, after an estimate whose status says how far to trust them."""

    @classmethod
    def __subclasshook__(cls, subclass: type) -> bool:
        return (cls is PathSampler and _has_hook(subclass, "sample_paths")) or NotImplemented


class Preparable(Method):
    """A method that works in `kx.prepare`.

    Example:
        >>> [isinstance(method, kx.method.Preparable) for method in (kx.KCQF(100), kx.EKF())]
        [True, False]
    """

    @abc.abstractmethod
    def prepare(self, system: System, steps: int, inputs: Inputs, key: MaybeKey) -> Memory:
        """All that can be computed for `steps` rows before any reading comes, as a pytree of arrays."""

    @abc.abstractmethod
    def filter_prepared(self, system: System, prepared: Memory, ys: Batch, inputs: Inputs) -> Estimate:
        """Filter runs of at most the prepared length, with the result of `prepare`."""

    @classmethod
    def __subclasshook__(cls, subclass: type) -> bool:
        return (cls is Preparable and _has_hook(subclass, "prepare")) or NotImplemented


class SharesSamples(Method):
    """A method whose runs all share one ensemble, which is drawn with one seed.

    Example:
        >>> [isinstance(method, kx.method.SharesSamples) for method in (kx.KCQF(100), kx.ParticleFilter(100))]
        [True, False]
    """

    @property
    def shares_samples(self) -> bool:
        return True

    @abc.abstractmethod
    def filter_batch(self, system: System, ys: Batch, inputs: Inputs, key: MaybeKey, split: Split) -> Estimate:
        """Filter a recorded batch."""

    @abc.abstractmethod
    def start_batch(self, system: System, key: MaybeKey, u: Inputs, runs: int) -> Memory:
        """As `start`, for a live batch. It is used if the method is also `Stepwise`."""

    @abc.abstractmethod
    def step_batch(
        self, system: System, carry: Memory, y: Float[Array, "runs channels"], row: Row, u: Inputs
    ) -> tuple[Memory, Estimate]:
        """As `step`, with an axis for the runs first in the reading and in the estimate."""

    def smooth_batch(self, system: System, ys: Batch, inputs: Inputs, key: MaybeKey) -> Estimate:
        """`smooth` for each run. It is used if the method is also a `Smoother` and `Stepwise`."""
        return map_in_blocks(jax.vmap(lambda ys: self.smooth(system, ys, inputs, key)), ys, self.runs_at_once(system))


class Splittable(Method):
    """A method that can share the work of one run among the devices of a mesh's axis "samples".

    Example:
        >>> [isinstance(method, kx.method.Splittable) for method in (kx.EnKF(20), kx.EKF())]
        [True, False]
    """

    @abc.abstractmethod
    def split_over(self, split: Split) -> Method:
        """This method, set to work on those devices."""


class ReadingsAhead(NamedTuple):
    """A row's readings before they are seen, as a mixture with one law for each of some weighted samples.

    Attributes:
        law_at: as `System.reading_law` at that row. It takes one column of `predicted`.
        predicted: a column for each sample.
        log_weights: one for each sample.
        unknown: the channels, if any, whose variance is infinite, since nothing is known of some part of the state.

    Example:
        >>> ahead = kx.method.ReadingsAhead(lambda x: (kx.Normal(std=1.0), x), jnp.zeros((1, 8)), jnp.zeros(8))
    """

    law_at: LawAt
    predicted: Predicted
    log_weights: PerSample
    unknown: ChannelMask | None = None


class PredictsReadings(Method):
    """A method that predicts readings itself, as `kx.forecast(readings=True)` needs under noise with memory.

    Example:
        >>> isinstance(kx.EKF(), kx.method.PredictsReadings)
        True
    """

    @abc.abstractmethod
    def readings_ahead(
        self, system: System, carry: Memory, last: Memory, draws: Draws, row: Row, u: Inputs
    ) -> ReadingsAhead:
        """For a row after the data. `carry` is the one before that row, and `last` the one that the data left."""


class Stepwise(Method):
    """A promise that lets the drivers take shortcuts: all of the method's hooks agree with `start` and `step`.

    Its carry also keeps its shapes, and its loops over rows are `System.scan_rows`. Readings of many lengths are then
    padded to share a program, and an online state of the wrong shape is refused. A subclass may change any hook, so it
    does not inherit the promise. To make it again, list this class among its own bases.

    Example:
        >>> class Renamed(kx.EKF, kx.method.Stepwise): ...
    """

    def takes_padding(self, model: Model) -> bool:
        """Whether unread rows after the data leave its results as they are. See `System.data_rows`."""
        return True


def is_stepwise(method: Method) -> bool:
    return Stepwise in type(method).__bases__


def require_distributions(method: Method, call: str) -> None:
    if isinstance(method, GivesSets):
        raise TypeError(
            f"{call} needs a density, but {type(method).__name__} knows only bounds. It works in kx.run, kx.run_batch, "
            "kx.step, kx.advance and kx.forecast. For a density, write kx.Uniform in place of kx.Bounded, and use "
            "kx.ParticleFilter."
        )


def require_ability(method: Method, ability: type[Method], hook: str) -> None:
    require_distributions(method, hook)
    if not isinstance(method, ability):
        raise lacks(method, hook)


class KeepsOldRows(Method):
    """A method whose carry may hold rows from long ago. A live stream then keeps their stamps too."""

    @abc.abstractmethod
    def old_rows(self, carry: Memory) -> Int[Array, " kept"] | None:
        """Their numbers, if there are any."""


class GivesSets(Method):
    """A method for `Bounded` noise. Its result is a set, and not a distribution."""


class TakesDiffuseStart(Method):
    """A method that takes `Diffuse` in a model's `initial`."""

    @abc.abstractmethod
    def from_diffuse_start(self) -> Method:
        """The method whose hooks do the work for such a model."""


def suited_to(system: System, method: Method) -> Method:
    """The method whose hooks a driver should call."""
    is_diffuse = isinstance(method, TakesDiffuseStart) and holds(system.model.initial, Diffuse)
    return method.from_diffuse_start() if is_diffuse else method  # pyright: ignore[reportAttributeAccessIssue]


class Wrapper(Method):
    """A method that is built on another. It filters as that does, until a subclass changes a hook."""

    method: Method

    @property
    def random(self) -> bool:
        return self.method.random

    @property
    def takes_rotations(self) -> bool:
        return self.method.takes_rotations

    def check(self, model: Model) -> None:
        self.method.check(model)

    def runs_at_once(self, system: System) -> int:
        return self.method.runs_at_once(system)

    def keeps_cov(self, system: System) -> bool:
        return self.method.keeps_cov(system)

    def start(self, system: System, key: MaybeKey, u: Inputs) -> Memory:
        return self.method.start(system, key, u)

    def step(self, system: System, carry: Memory, y: ReadingVector, row: Row, u: Inputs) -> tuple[Memory, Estimate]:
        return self.method.step(system, carry, y, row, u)
