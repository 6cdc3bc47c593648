"""The state-space model of Eq. 1.

A `Model` is a pytree, so it can be an argument of `jit` and `grad`. Users save its array leaves, so their order
and shapes never change.
"""

import contextlib
import inspect
from collections.abc import Callable, Sequence

import equinox as eqx
import jax

from ._support.checks import names_or_indices
from ._support.clock import Clock
from ._support.trees import as_pytree, updated
from ._support.types import Given, Inputs
from .continuous import AtTime, Flow
from .distributions import Distribution, Normal, is_distribution
from .distributions.diffuse import Diffuse
from .distributions.rotation import RandomRotation
from .distributions.structured import as_initial, holds, layout_of_law
from .noise import Noise
from .noise.bundle import as_noise_tree, draws_keys
from .noise.in_time import needs_stamps
from .noise.sum import without_memory
from .observation import has_function

_TIME_UNITS = ("Y", "M", "W", "D", "h", "m", "s", "ms", "us", "ns")


class FromInputs(eqx.Module):
    """An `initial` that is a function of the first row's inputs. The state's structure is known only once those are."""

    function: Callable[[Inputs], Given]
    angles: tuple[str | int, ...] = eqx.field(static=True)  # as the user named them

    def law(self, u: Inputs) -> Distribution:
        try:
            given = self.function(u)
        except (TypeError, IndexError, KeyError, AttributeError) as error:
            cure = "Pass inputs=, or u= to kx.start." if u is None else "For a start of each run's own, pass "
            raise TypeError(
                f"initial(u) failed for inputs of the shapes {jax.tree.map(jax.numpy.shape, u)}: {error!r}. It gets "
                f"the first row of the inputs. {cure}{'per_run_inputs=True.' * (u is not None)}"
            ) from error
        return as_initial(given)


def _is_function_of_inputs(initial: Given) -> bool:
    """A callable module can be a state too, as when a network's weights are filtered."""
    if not callable(initial) or isinstance(initial, type) or is_distribution(initial):
        return False
    if jax.tree_util.all_leaves([initial]) or isinstance(initial, jax.tree_util.Partial) or inspect.ismethod(initial):
        return True
    with contextlib.suppress(TypeError, ValueError):
        as_initial(initial)
        return list(inspect.signature(initial).parameters) == ["u"]
    return True


class Model(eqx.Module):
    """A system: `x[k+1] = transition(x[k], w[k], k, u)`, read as `measurement(x[k+1], k + 1, u)` plus noise.

    Row i of the data measures `x[i+1]`, and both functions get `u = inputs[i]` for it. Write them for one sample.

    Args:
        initial: the law of `x[0]`, or a known value; or any pytree with one of those at each leaf. The state has that
            structure. A leaf that starts as an integer or a bool stays one, unless `transition` returns a float.
            It may also be a function that returns one of those, given the first row `u` of the inputs. A callable
            module counts as such a function if its argument is named `u`.
        transition: a function or callable module of (x, w, k, u) that returns the next state.
        process_noise: a distribution, for white noise, or a noise from `kx.noise`; or any pytree of those, which
            is then the structure of w.
        measurement: a function or callable module of (x, k, u) that returns the reading without noise: an array
            of any shape, or a dict of named channels. For `kx.noise.Reading` and `LogDensity` it may be any pytree.
        measurement_noise: as `process_noise`, with the size or the names of the measurement. It, a leaf of
            its dict or a term of its `Sum` may also be a function of (predicted, k, u) that returns a distribution.
        initial_is_measured: `initial` is the law of the state that row 0 measures, as in statsmodels and dynamax.
            That row's transition is then left out.
        angles: the parts of the state that are angles in radians, by name or by index in the flattened state. They
            are kept between -pi and pi, and their means and covariances are taken round the circle.
        timed: the model moves in time, and every call needs the rows' stamps. Both functions then get `when` in place
            of k: `when.row` is k, `when.time` the row's stamp, and `when.interval` the time since the row before.
            `initial` holds at the first stamp. Rows with one stamp read one state, so no transition lies between them.
        time_unit: what dates and durations are measured in, as NumPy spells it: "s", "m", "h", "D" and so on. Dates
            count from the first row. Stamps that are numbers are taken as they are.

    Example:
        >>> cart = kx.Model(
        ...     initial={"position": 0.0, "speed": kx.Normal(1.0, std=0.5)},
        ...     transition=lambda x, w, k, u: {"position": x["position"] + x["speed"], "speed": x["speed"] + w},
        ...     process_noise=kx.Normal(std=0.1),
        ...     measurement=lambda x, k, u: x["position"],
        ...     measurement_noise=kx.Normal(std=0.3),
        ... )
    """

    initial: Distribution
    transition: Callable[..., Given]
    process_noise: Noise
    measurement: Callable[..., Given]
    measurement_noise: Noise
    initial_is_measured: bool = eqx.field(static=True)
    angles: tuple[int, ...] = eqx.field(static=True, default=())
    timed: bool = eqx.field(static=True, default=False)
    time_unit: str = eqx.field(static=True, default="s")
    _clock: Clock | None = eqx.field(
        default=None, repr=False
    )  # only within a call, so a user's model has no such leaves

    def __init__(
        self,
        initial: Given,
        transition: Callable[..., Given],
        process_noise: Given,
        measurement: Callable[..., Given],
        measurement_noise: Given,
        *,
        initial_is_measured: bool = False,
        angles: Sequence[str | int] | None = None,
        timed: bool = False,
        time_unit: str = "s",
    ) -> None:
        if not isinstance(time_unit, str) or time_unit not in _TIME_UNITS:
            raise ValueError(f"time_unit must be one of {', '.join(_TIME_UNITS)}, but got {time_unit!r}.")
        self.timed, self.time_unit = bool(timed), time_unit
        if _is_function_of_inputs(initial):
            deferred = FromInputs(as_pytree("initial", initial), names_or_indices("angles", angles))
            self.initial, self.angles = deferred, ()  # pyright: ignore[reportAttributeAccessIssue]
        else:
            self.initial = as_initial(initial)
            self.angles = () if angles is None else layout_of_law(self.initial).places_of("angles", angles)
        self.transition = as_pytree("transition", transition)
        self.process_noise = as_noise_tree("process_noise", process_noise)
        self.measurement = as_pytree("measurement", measurement)
        self.measurement_noise = as_noise_tree("measurement_noise", measurement_noise)
        self.initial_is_measured = bool(initial_is_measured)
        if draws_keys(self.measurement_noise):
            raise TypeError(
                "measurement_noise must be a distribution or a noise, but got a Key, which only a transition can use. "
                "For a reading with a law of its own, use kx.noise.Reading."
            )
        for name, noise in self.noises.items():
            for kind, cure in ((Diffuse, "give it a variance"), (RandomRotation, "draw three angles by a kx.Normal")):
                if holds(noise, kind):
                    raise TypeError(
                        f"{name} holds a kx.{kind.__name__}, which is only for initial. For a noise, {cure}."
                    )
        if has_function(self.process_noise):
            raise TypeError(
                "process_noise must be a distribution or a noise, but got a function. To let it vary, "
                "scale w inside the transition, which gets x, k and u."
            )

    @staticmethod
    def continuous(
        initial: Given,
        drift: Callable[..., Given],
        diffusion: Given,
        measurement: Callable[..., Given],
        measurement_noise: Given,
        *,
        max_step: float,
        solver: Given = None,
        time_unit: str = "s",
        angles: Sequence[str | int] | None = None,
    ) -> "Model":
        """A system in continuous time: dx = `drift(x, t, u)` dt + `diffusion` dW, after Ito.

        Args:
            initial: as for `Model`. It holds at the first stamp.
            drift: a function or callable module of (x, t, u) that returns the slope, shaped as the state.
            diffusion: None for an ordinary equation. Or stds for one unit of time, shaped as the state; or a matrix
                with a row for each entry of the flattened state; or a function of (x, t, u) that returns either.
            measurement: a function or callable module of (x, t, u), and otherwise as for `Model`.
            measurement_noise: as for `Model`.
            max_step: each interval is cut into equal steps of at most this length, however long it is. For the
                default solver, keep it below the system's fastest timescale.
            solver: by default, fourth-order Runge-Kutta. For a stiff system give one of diffrax's, such as
                `diffrax.Kvaerno5()`, or a pair of that and a controller of its steps.
            time_unit: as for `Model`.
            angles: as for `Model`.

        Returns:
            A `Model` with `timed=True`.

        Example:
            >>> drift, read = lambda x, t, u: x - x**3, lambda x, t, u: x
            >>> well = kx.Model.continuous(kx.Normal(std=1.0), drift, 0.7, read, kx.Normal(std=0.5), max_step=0.1)
            >>> kx.run(kx.EKF(), well, [0.9, 1.2, 0.8], times=[0.0, 0.4, 3.0]).mean.shape
            (3,)
        """
        flow, sensor = Flow(drift, diffusion, max_step, solver), AtTime(as_pytree("measurement", measurement))
        options = {"angles": angles, "timed": True, "time_unit": time_unit}
        # Binding the model gives it the process noise that the filter needs.
        return Model(initial, flow, Normal(std=1.0), sensor, measurement_noise, **options)

    @property
    def noises(self) -> dict[str, Noise]:
        """Both noises, by the names of their arguments."""
        return {"process_noise": self.process_noise, "measurement_noise": self.measurement_noise}


def starting_at(model: Model, initial: FromInputs, u: Inputs) -> Model:
    """The model with the initial distribution that these inputs give it."""
    law = initial.law(u)
    return updated(model, initial=law, angles=layout_of_law(law).places_of("angles", initial.angles))


def ignores_inputs(model: Model) -> bool:
    """Whether no part of the model can look at its inputs. Only the functions of `kx.systems` say so."""
    functions = (getattr(function, "func", function) for function in (model.transition, model.measurement))
    could_look = isinstance(model.initial, FromInputs) or has_function(model.measurement_noise)
    return not could_look and all(getattr(function, "_ignores_inputs", False) is True for function in functions)


def needs_times(model: Model) -> bool:
    return model.timed or needs_stamps(model.process_noise) or needs_stamps(model.measurement_noise)


def require_model(model: Given) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"model must be a kx.Model, but got {type(model).__name__}.")


def forget_memory(model: Model) -> Model:
    """Make each noise white, with the same law at each single step.

    Args:
        model: the system.

    Returns:
        The `Model` that a filter that ignores the memory would assume.

    Example:
        >>> kx.forget_memory(kx.systems.example_b()).process_noise.white
        True
    """
    require_model(model)
    return updated(model, **{name: without_memory(noise) for name, noise in model.noises.items()})
