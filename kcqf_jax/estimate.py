"""What a filter returns.

Every method and driver gives an `Estimate`: a pytree of arrays whose leading axes are runs and steps.
"""

import abc
import dataclasses
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ._support.checks import import_extra, is_traced
from ._support.layout import Layout
from ._support.numerics import diagonal, gram, safe_sqrt, symmetric
from ._support.spaces import Space
from ._support.types import External, Given, PerStep, StatusBits, Tree
from .posterior import Posterior
from .status import Status

_MOST_PRINTED_LEAVES = 8
Result = TypeVar("Result", bound="Filtered")


class Variances(NamedTuple):
    """What stands in the place of a covariance that is not kept: its diagonal."""

    values: PerStep


def spread_of(deviations: PerStep, keep_cov: bool) -> PerStep | Variances:
    """The covariance of which these rows are a root, or only its diagonal."""
    return gram(deviations) if keep_cov else Variances(jnp.sum(deviations**2, -1))


def variances_in(spread: PerStep | Variances) -> PerStep:
    return spread.values if isinstance(spread, Variances) else diagonal(spread)


class _Covariance:
    """The field `cov`. Where it holds `Variances`, reading it says how to get the whole matrix."""

    def __get__(self, estimate: "Estimate | None", owner: type) -> PerStep:
        if estimate is None:
            raise AttributeError("cov has no default")
        if isinstance(estimate._spread, Variances):
            raise AttributeError(
                "This estimate has no cov, since the filter did not keep that matrix. Use .std, or give the filter "
                "keep_cov=True. For a part of a large matrix, give it keep_samples=True and use .posterior."
            )
        return estimate._spread

    def __set__(self, estimate: "Estimate", value: Given) -> None:
        vars(estimate)["cov"] = value


class Filtered(abc.ABC):
    """What the drivers need of any method's result, whatever it says of the state. A subclass is a pytree."""

    status: StatusBits
    index: External = None
    angles: tuple[int, ...] = ()
    _labels: Given = None

    @abc.abstractmethod
    def in_users_shapes(self, layout: Layout, angles: tuple[int, ...]) -> Self:
        """With the state as the user wrote it, and not as a vector."""

    @property
    def _layout(self) -> Layout:
        """That of the state, for a result that can be printed and put in a table."""
        raise NotImplementedError

    @property
    def labels(self) -> list[str]:
        """The name of each component of the flattened state, such as "speed" or "position_0". A rotation has three."""
        return self._layout.of_errors.labels

    @property
    def ok(self) -> Bool[Array, "..."]:
        """Which steps have no flag."""
        return self.status == 0

    def __getitem__(self, item: Given) -> Self:
        """Select along the leading axes: `estimates[3]` is one run, `estimate[-10:]` the last steps."""
        items = item if isinstance(item, tuple) else (item,)
        axes = self.status.ndim
        if len(items) > axes or any(i is Ellipsis or i is None for i in items):
            raise IndexError(f"An index must select among {axes} leading axes, but got {item!r}.")
        if isinstance(items[0], int) and not -len(self.status) <= items[0] < len(self.status):
            raise IndexError(f"Index {items[0]} is outside an axis of length {len(self.status)}.")
        index = self.index
        if index is not None and len(items) == axes:
            index = index[items[-1]] if isinstance(items[-1], slice) else None
        labels = None if self._labels is None else self._labels.selected(items, axes)
        if labels and self._labels and len(self._labels.stamps) > len(labels.stamps) == 1:  # a run with its own stamps
            index = None if (own := labels.stamps[0]) is None or own.in_a_column else own.index
        if labels and len(labels.times) == 1:
            index = labels.times[0].as_index
        return changed(jax.tree.map(lambda leaf: leaf[items], self), index=index, _labels=labels)

    def _frame(self, by_component: dict[str, Tree], others: dict[str, Given], index: Given, names: Given) -> External:
        pandas = import_extra("pandas", "tables")
        status = np.atleast_1d(self.status)
        steps = status.shape[-1]
        own_times = self._labels.times if index is None and self.index is None and self._labels else ()
        if index is None:
            index = pandas.Index(self.index, name="time") if isinstance(self.index, np.ndarray) else self.index
        index = pandas.RangeIndex(steps, name="step") if index is None else index
        if len(index) != steps:
            raise ValueError(f"index must have one label for each of {steps} steps, but has {len(index)}.")
        if len(own_times) > 1:
            levels = np.repeat(np.arange(len(own_times)), steps), np.concatenate([own.values for own in own_times])
            index = pandas.MultiIndex.from_arrays(levels, names=["run", "time"])
        elif status.ndim > 1:
            index = pandas.MultiIndex.from_product([pandas.RangeIndex(status.size // steps, name="run"), index])
        layout = self._layout
        if names is not None and len(names) != layout.size:
            raise ValueError(f"names must have one entry for each of {layout.size} components, but got {names!r}.")
        names = layout.labels if names is None else list(names)
        columns: dict[str, Given] = {}
        for name, values in by_component.items():
            own = Layout.of_arrays(values, self.status.ndim)
            labels = names if own.size == layout.size else np.delete(np.array(names), layout.starts_of_rotations)
            flat = np.asarray(own.pack(values)).reshape(-1, own.size)
            columns |= zip((name + f"_{label}" * (label != "") for label in labels), flat.T, strict=True)
        columns |= {name: np.ravel(values) for name, values in others.items() if values is not None}
        columns["ok"] = status.ravel() == 0
        columns["status"] = [Status(code).name for code in status.ravel().tolist()]
        return pandas.DataFrame(columns, index=index)

    def _title(self) -> str:
        axes, layout = zip(self.status.shape[::-1], ("step", *["run"] * self.status.ndim), strict=False), self._layout
        extent = " x ".join(reversed([f"{size:,} {name}{'s' * (size != 1)}" for size, name in axes])) or "one step"
        state = "scalar state" if layout.shape == () else f"{layout.size} component{'s' * (layout.size > 1)}"
        return f"{type(self).__name__}: {extent}, {state}"

    def _last_lines(self, first: Tree, word: str, second: Tree) -> list[str]:
        """Two things that are said of each leaf at the last step. A batch has no one last step."""
        if self.status.ndim > 1:
            return []
        names, lines = [jax.tree_util.keystr(path, simple=True, separator=".") for path in self._layout.paths], []
        leaves = zip(names, jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
        for name, *both in list(leaves)[:_MOST_PRINTED_LEAVES]:
            last = (np.asarray(values)[(-1,) * self.status.ndim] for values in both)
            texts = (np.array2string(v.ravel() if v.ndim else v, precision=4, threshold=8) for v in last)
            lines.append(f"  last    {name}{' ' * bool(name)}" + f" {word} ".join(texts))
        return lines

    def _status_line(self) -> str:
        status = np.asarray(self.status)
        bad = [f"{bit.name} at {n:,}" for bit in Status if (n := np.count_nonzero(status & int(bit)))]
        return "  status  " + ", ".join([f"{bad[0]} of {status.size:,} steps" if bad else "all ok", *bad[1:]])


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimate(Filtered):
    """The state's distribution at each step. Leading axes are (runs, steps), (steps,), or none online.

    Attributes:
        mean: the state's structure, with those axes before each leaf's own. A bool's mean is its probability.
        cov: (...,) for a scalar state, else (..., n, n) over the flattened state, in the order of `labels`. A filter
            with `keep_cov=False` leaves it out, as `EnKF` does for a large state. `std` is always there.
        status: the bits of `kx.Status`; 0 is good.
        ess: the effective sample size of a sampling method; with `per_component`, the smallest.
        keys: the KCQF's key readings as (row, channel), of shape (..., d, 2), or (..., n, d, 2) with
            `per_component`. An unused place holds -1. None for `n_keys="all"`.
        log_likelihood: each step's term. A `KCQF` leaves None: use `kx.log_likelihood(per_step=True)`.
        posterior: weighted samples, if the method has `keep_samples=True`.
        index: the rows' times, if the call had any, or else the index of the pandas object that was filtered. Times
            that came as no pandas object are a NumPy array. JAX transformations drop it.
        innovation: how the readings compared with a method's prediction. It is None in what a call returns.
        angles: the places in the flattened state of the components that are angles. Their means lie within pi of 0.
        _labels: for the package's own use. The stamps and the runs' labels of the data, which `index` may lack.
        _rotations: likewise. Which leaves of `mean` are quaternions, whose `std` and `cov` are of three angles.

    Example:
        >>> estimate = kx.run(kx.EKF(), model, flow)
        >>> list(estimate[-10:].to_frame(index=years[-10:]))
        ['mean', 'std', 'ok', 'status']
    """

    mean: Tree
    cov: _Covariance = _Covariance()
    status: StatusBits  # pyright: ignore[reportGeneralTypeIssues]
    ess: PerStep | None = None
    keys: Int[Array, "... d 2"] | None = None
    log_likelihood: PerStep | None = None
    posterior: Posterior | None = None
    index: External = None
    innovation: Tree = None
    angles: tuple[int, ...] = ()
    _labels: Given = None
    _rotations: tuple[int, ...] = ()

    @property
    def _spread(self) -> "PerStep | Variances":
        """`cov`, or its diagonal where no more is kept."""
        return vars(self)["cov"]

    @property
    def std(self) -> Tree:
        """The standard deviations, shaped as `mean`. A rotation has three, for angles about the body's axes."""
        if self._scalar:
            return safe_sqrt(self.cov)
        return layout_of_estimate(self).of_errors.unpack(safe_sqrt(variances_in(self._spread)))

    @property
    def _layout(self) -> Layout:
        return Layout.of_arrays(self.mean, self.status.ndim).as_floats().with_rotations(self._rotations)

    @property
    def _scalar(self) -> bool:
        return layout_of_estimate(self).shape == ()

    def in_users_shapes(self, layout: Layout, angles: tuple[int, ...]) -> "Estimate":
        posterior, space, scalar = self.posterior, Space.of(layout, angles), layout.shape == ()
        if posterior is not None:
            samples = layout.unpack(space.normalised(posterior.samples, -1))
            posterior = Posterior(samples, posterior.log_weights, scalar, layout, angles)
        mean = layout.as_floats().unpack(space.normalised(self.mean, -1))
        cov = self.cov[..., 0, 0] if scalar else self._spread
        cov = _of_angles(space, self.mean, cov) if layout.rotations else cov
        geometry = {"angles": angles, "_rotations": layout.rotations}
        return changed(self, mean=mean, cov=cov, posterior=posterior, innovation=None, **geometry)

    def to_frame(self, index: Given = None, names: Given = None) -> External:
        """A pandas DataFrame with a row for each step, or for each (run, step).

        `index` labels the steps, and defaults to that of the data. `names` replaces the state's own `labels`.
        """
        return self._frame({"mean": self.mean, "std": self.std}, {"ess": self.ess}, index, names)

    def __repr__(self) -> str:
        if not all(
            isinstance(a, np.ndarray | jax.Array) for a in (*jax.tree.leaves((self.mean, self._spread)), self.status)
        ):
            return f"Estimate(mean={self.mean!r}, cov={self._spread!r}, status={self.status!r})"
        if is_traced(self) or self.status.size == 0:
            return self._title()
        lines = [self._title(), *self._last_lines(self.mean, "+/-", self.std)]
        if self.ess is not None:
            lines.append(f"  ess     median {np.median(self.ess):,.0f}, least {np.min(self.ess):,.1f}")
        return "\n".join([*lines, self._status_line()])


def _of_angles(space: Space, mean: PerStep, cov: PerStep | Variances) -> PerStep:
    """With three angles in the place of each quaternion. An infinite variance stays out of the products."""
    if isinstance(cov, Variances):
        raise ValueError("The std of a kx.RandomRotation needs the covariance. Give the filter keep_cov=True.")
    unknown = space.without_scalar_parts(space.pooled(jnp.where(diagonal(cov) == jnp.inf, 1.0, 0.0), -1), -1) > 0
    cov = jnp.where(cov == jnp.inf, 0, cov)
    cov = symmetric(space.as_errors(space.as_errors(cov, mean[..., None], -2), mean[..., None, :], -1))
    return jnp.where(unknown[..., None] & np.eye(cov.shape[-1], dtype=bool)[(None,) * (cov.ndim - 2)], jnp.inf, cov)


def with_infinite_variances(estimate: Estimate, unknown: Bool[Array, "... n"]) -> Estimate:
    """Those components get covariances of 0. A variance that has overflowed becomes NaN, to be told from theirs."""
    is_sound = jnp.isfinite(diagonal(estimate.cov))
    cov = jnp.where(unknown[..., :, None] | unknown[..., None, :], 0, estimate.cov)
    on_diagonal = jnp.broadcast_to(jnp.eye(cov.shape[-1], dtype=bool), cov.shape)
    cov = jnp.where(on_diagonal & unknown[..., None], jnp.inf, cov)
    return changed(estimate, cov=jnp.where(is_sound[..., None], cov, jnp.nan))


def layout_of_estimate(estimate: Filtered) -> Layout:
    return estimate._layout


def space_of_estimate(estimate: Filtered) -> Space:
    return Space.of(layout_of_estimate(estimate), estimate.angles)


def changed(result: Result, **changes: Given) -> Result:
    """`dataclasses.replace`, which would stumble over a `cov` that is not kept."""
    copy = object.__new__(type(result))
    vars(copy).update(vars(result) | changes)
    return copy


_NO_ARRAYS = "index", "angles", "_labels", "_rotations"
_ARRAYS = [field.name for field in dataclasses.fields(Estimate) if field.name not in _NO_ARRAYS]
_KEYS = [jax.tree_util.GetAttrKey(name) for name in _ARRAYS]


def _flatten(estimate: Estimate) -> tuple[list[Tree], tuple]:
    fields = vars(estimate)
    return [fields[name] for name in _ARRAYS], (estimate.angles, estimate._rotations)


def _unflatten(geometry: tuple, arrays: Given) -> Estimate:
    estimate = object.__new__(Estimate)
    vars(estimate).update(zip(_ARRAYS, arrays, strict=True), index=None, _labels=None)
    vars(estimate).update(angles=geometry[0], _rotations=geometry[1])
    return estimate


jax.tree_util.register_pytree_with_keys(
    Estimate, lambda one: (list(zip(_KEYS, _flatten(one)[0], strict=True)), _flatten(one)[1]), _unflatten, _flatten
)
