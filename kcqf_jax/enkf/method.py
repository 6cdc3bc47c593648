"""The settings of the ensemble Kalman filter, and the models that it refuses."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from .._support.checks import count, is_traced, optional_count, positive, require_memory
from .._support.derivatives import recomputed
from .._support.draws import Draws, Stream
from .._support.loops import map_in_blocks, scan_first
from .._support.numerics import joined
from .._support.snapshots import Snapshot
from .._support.trees import row_numbers, take, updated
from .._support.types import Given, Inputs, MaybeKey, ReadingVector, Row, Scalar, Series, WholeRuns
from ..engine.system import System
from ..estimate import Estimate, changed
from ..method import Method, PathSampler, PredictsReadings, ReadingsAhead, Smoother, Split, Splittable, Stepwise
from ..method.refusals import needs_keys
from ..method.split import UNSPLIT
from ..model import Model
from ..noise.bundle import leaves_of_noise
from ..noise.log_density import require_distribution
from ..record import Faults, with_checks_of
from .analysis import Global, Local
from .localisation import neighbours_of
from .recursion import Earlier, Ensemble, EnsembleFilter

_MOST_STATES_FOR_A_COVARIANCE = 128


class EnKF(Smoother, PathSampler, PredictsReadings, Splittable, Stepwise):
    """The ensemble Kalman filter, in a deterministic square-root form, for states of thousands of components.

    The members draw the process noise as it is. Of the measurement noise it uses the mean and the covariance, memory
    included.

    Args:
        n_members: the size of the ensemble. With localisation, 20 to 50 are usual, however large the state.
        inflation: multiplies the members' distances from their mean before each update. Try 1.01 to 1.05. No
            component leaves an update wider than it came, so one that no reading narrows is not inflated.
        distance: `distance(i, j)` is from component i of the flattened state to channel j. Write it for two JAX
            integers. It is evaluated once for every pair, when a call is compiled.
        radius: a channel counts for less with its distance, by Gaspari and Cohn's taper, and for nothing from twice
            this on. Give both `distance` and `radius`, or neither.
        lag: how many later rows `kx.smooth` and `kx.sample_paths` use for each row.
        keep_cov: whether the result holds `cov`, and not only `std`. By default it does for up to 128 components.
        keep_samples: return each step's members as `Estimate.posterior`.
        n_keys: how many of the measurement noise's past values to remember, as for `EKF`.
        rotate: after each update, mix the members at random, and keep their mean and covariance. That stops one
            member from drifting far out. By default it is done if there are more members than it takes to span the
            state, since fewer lose the truth more often with it. It is never done if the state holds whole numbers,
            or the process noise has a memory that is not Gaussian.

    Example:
        >>> round_a_ring = lambda i, j: jnp.minimum(abs(i - j), 40 - abs(i - j))
        >>> method = kx.EnKF(7, inflation=1.04, distance=round_a_ring, radius=7.3)
    """

    n_members: int = eqx.field(static=True)
    inflation: Scalar
    distance: Snapshot | None
    radius: float | None = eqx.field(static=True)
    lag: int = eqx.field(static=True)
    keep_cov: bool | None = eqx.field(static=True)
    keep_samples: bool = eqx.field(static=True)
    n_keys: int | None = eqx.field(static=True)
    rotate: bool | None = eqx.field(static=True)
    _split: Split = eqx.field(static=True, repr=False)

    def __init__(
        self,
        n_members: int,
        *,
        inflation: ArrayLike = 1.0,
        distance: Callable[..., Given] | None = None,
        radius: float | None = None,
        lag: int = 10,
        keep_cov: bool | None = None,
        keep_samples: bool = False,
        n_keys: int | None = None,
        rotate: bool | None = None,
    ) -> None:
        self.n_members = count("n_members", n_members, minimum=2)
        self.inflation = positive("inflation", inflation, max_rank=0)
        if (distance is None) != (radius is None):
            given, lacking = ("distance", "radius") if radius is None else ("radius", "distance")
            raise ValueError(f"{lacking} must be given along with {given}, but is None. Localisation needs both.")
        if distance is not None and not callable(distance):
            raise TypeError(
                f"distance must be a function of (i, j), but got {type(distance).__name__}. Index a table in one."
            )
        if is_traced(radius):
            raise TypeError("radius must be a Python number, since it fixes the shapes of arrays, but it is traced.")
        if radius is not None:
            positive("radius", radius, max_rank=0)
        self.distance = None if distance is None else Snapshot(distance)
        self.radius = None if radius is None else float(radius)
        self.lag = count("lag", lag, minimum=0)
        self.keep_cov = None if keep_cov is None else bool(keep_cov)
        self.keep_samples = bool(keep_samples)
        self.n_keys = optional_count("n_keys", n_keys)
        self.rotate = None if rotate is None else bool(rotate)
        self._split = UNSPLIT

    def check(self, model: Model) -> None:
        noise = model.measurement_noise
        require_distribution("EnKF", noise, is_filter=True)
        if not noise.has_variance:
            raise ValueError(
                "EnKF needs a finite variance, but measurement_noise has none. Use a StudentT with df > 2, or "
                'kx.EKF(update="density").'
            )
        if self.n_keys is None and not noise.finite_state:
            raise needs_keys(self, "measurement_noise", next(term for term in noise.terms if not term.finite_state))

    @property
    def takes_rotations(self) -> bool:
        return True

    def keeps_cov(self, system: System) -> bool:
        by_default = system.state_size <= _MOST_STATES_FOR_A_COVARIANCE
        return system.state_size == 1 or (by_default if self.keep_cov is None else self.keep_cov)

    def split_over(self, split: Split) -> Method:
        return updated(self, _split=split)

    def runs_at_once(self, system: System) -> int:
        return system.form.block_size // (8 * self.n_members * (system.state_size + system.channels))

    def _require_places(self, system: System) -> None:
        """A memory is updated by the readings near it, so each of its entries must lie somewhere."""
        if not all(leaf.white or leaf.channelwise for leaf in leaves_of_noise(system.measurement_noise)):
            raise ValueError(
                "With distance, the memory of measurement_noise must be each channel's own, but its channels depend on "
                "each other or it needs n_keys. Use AR, PowerLaw, Bias or Switching noise of independent "
                "channels, or no distance."
            )
        noise = system.process_noise
        if not noise.white and not (
            noise.size == system.state_size and all(leaf.white or leaf.finite_state for leaf in leaves_of_noise(noise))
        ):
            raise ValueError(
                "With distance, a process_noise with memory must be AR, PowerLaw, Bias or Switching noise with an "
                f"entry for each of the {system.state_size} components, but got {type(noise).__name__} of size "
                f"{noise.size}. Put its memory in the state, or use no distance."
            )

    def _filter_for(self, system: System) -> EnsembleFilter:
        analysis = Global(self.inflation)
        if self.distance is not None and self.radius is not None:
            self._require_places(system)
            neighbours = neighbours_of(self.distance, self.radius, system.state_size, system.channels)
            analysis = Local(self.inflation, neighbours, system.form, self._split)
        rotate = self.n_members > system.state_size + 1 if self.rotate is None else self.rotate
        return EnsembleFilter(
            system, analysis, self.n_keys, self.keeps_cov(system), self.keep_samples, self._split, rotate
        )

    def start(self, system: System, key: MaybeKey, u: Inputs) -> Ensemble:
        floats = 8 * self.n_members * (system.state_size + system.channels)
        require_memory(floats, f"n_members={self.n_members:,}", "Use fewer members.")
        return self._filter_for(system).start(Draws.of(key, Stream.PARTICLES, self.n_members))

    def step(self, system: System, carry: Ensemble, y: ReadingVector, row: Row, u: Inputs) -> tuple[Ensemble, Estimate]:
        nothing = jnp.zeros((system.state_size, 0, self.n_members))
        carry, _, record = recomputed(self._filter_for(system).step)(carry, nothing, y, row, u)
        return carry, record.as_estimate()

    def readings_ahead(
        self, system: System, carry: Ensemble, last: Ensemble, draws: Draws, row: Row, u: Inputs
    ) -> ReadingsAhead:
        return self._filter_for(system).readings_ahead(carry, row, u)

    def smooth(self, system: System, ys: Series, inputs: Inputs, key: MaybeKey) -> Estimate:
        """Each row is final once it is `lag` rows old. The last rows are what is left when the readings end."""
        ensemble, steps, lag = self._filter_for(system), len(ys), min(self.lag, len(ys) - 1)

        def described(states: jax.Array) -> Estimate:
            return ensemble.record(states, Faults(blown_up=jnp.asarray(False))).as_estimate()

        def step(carry: tuple[Ensemble, Earlier], item: tuple) -> tuple[tuple, tuple[Estimate, Estimate]]:
            last, earlier, record = ensemble.step(*carry, *item)
            window = joined([last.states[:, None], earlier], 1)
            checks = changed(record.as_estimate(), cov=None, posterior=None)
            return (last, window[:, :-1]), (checks, described(window[:, -1]))

        first = self.start(system, key, None), jnp.zeros((system.state_size, lag, self.n_members))
        rows = ys, row_numbers(steps), inputs
        (_, left), (filtered, old) = scan_first(system.data_rows, recomputed(step), first, rows)
        length, numbers = steps if system.data_rows is None else system.data_rows, row_numbers(steps)
        places = jnp.where(numbers + lag < length, numbers + lag, steps + jnp.maximum(length - 1 - numbers, 0))
        every = jax.tree.map(lambda *parts: joined(parts), old, jax.vmap(described, 1)(left))
        return with_checks_of(jax.tree.map(lambda leaf: leaf.at[places].get(mode="clip"), every), filtered)

    def sample_paths(
        self, system: System, ys: Series, inputs: Inputs, key: MaybeKey, draws: Draws
    ) -> tuple[Estimate, WholeRuns]:
        """The smoother's members are the paths. Where more are wanted, further ensembles are run with other seeds."""
        method, ensemble = updated(self, keep_samples=True, keep_cov=False), self._filter_for(system)

        def of_ensemble(key: MaybeKey) -> tuple[Estimate, WholeRuns]:
            smoothed, first = method.smooth(system, ys, inputs, key), self.start(system, key, None)
            assert smoothed.posterior is not None
            return changed(smoothed, posterior=None), ensemble.aligned(
                first, smoothed.posterior.samples.mT, ys, self.lag
            )

        keys = jax.random.split(draws.key, -(-draws.count // self.n_members)).at[0].set(key)
        estimates, paths = map_in_blocks(jax.vmap(of_ensemble), keys, self.runs_at_once(system) // (self.lag + 1))
        status = lax.reduce(estimates.status, jnp.int32(0), lax.bitwise_or, (0,))
        paths = jnp.moveaxis(paths, 0, 2).reshape(len(ys), system.state_size, -1)
        return changed(take(estimates, 0), status=status), paths[..., : draws.count]
