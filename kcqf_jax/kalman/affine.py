"""Affine models. Their covariances depend on where the gaps are, and on no reading's value."""

import dataclasses

import jax
import jax.numpy as jnp

from .._support.derivatives import recomputed
from .._support.extensions import dependence_of
from .._support.extensions.plain import Dependence
from .._support.trees import row_numbers, updated
from .._support.types import Batch, Inputs, Series, StateVector, Vector
from ..engine.system import System
from ..estimate import Estimate
from ..kernels.conditioning import Gaussian
from ..kernels.transforms import linearised
from .recursion import KalmanFilter


def is_affine(system: System, u: Inputs) -> bool:
    """Whether the transition and the reading's mean are sure to be affine, and the reading's covariance fixed."""
    if system.state_layout.rotations:
        return False

    def outputs(x: StateVector, w: Vector) -> tuple:
        row = jnp.zeros((), jnp.int32)  # it is traced, and so stands for every row
        law, origin = system.reading_law(system.measurement(x, row, u), row, u)
        mean, root = law.moments()
        moved = system.space_of_states.wrapped(system._as_written(x, w, system._when(row, row), u))
        return (moved, origin + mean), root, system.space_of_readings(law).period

    means, root, period = dependence_of(outputs, jnp.zeros(system.state_size), jnp.zeros(system.process_noise.size))
    return max(means) <= Dependence.AFFINE and root is Dependence.NONE and period is None


def with_one_covariance(kalman: KalmanFilter, ys: Batch, inputs: Inputs) -> Estimate:
    """Filter runs that have the same gaps. `vmap` then finds that it need map only the means."""
    # One covariance is no work for the device. So all that counts is the number of kernels, which rows can share.
    system = updated(kalman.system, form=dataclasses.replace(kalman.system.form, rows_at_once=4, most_by_entries=0))
    # Sigma points would give the same, but their rounding depends on the mean.
    kalman, read = dataclasses.replace(kalman, system=system, transform=linearised), ~jnp.isnan(ys[0])

    def step(state: Gaussian, row: tuple) -> tuple[Gaussian, Estimate]:
        state, record = kalman.step(state, *row)
        return state, record.as_estimate()

    def one_run(ys: Series) -> Estimate:
        return kalman.system.scan_rows(recomputed(step), kalman.start(), (ys, row_numbers(len(ys)), inputs, read))

    return jax.vmap(one_run)(ys)
