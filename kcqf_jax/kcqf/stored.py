"""An ensemble that is kept whole, for `prepare` and `smooth`."""

from typing import NamedTuple

import jax

from .._support.checks import require_memory
from .._support.trees import row_numbers, take
from .._support.types import Inputs, MaybeKey, Row, Tree
from ..engine.system import System
from .ensemble import Ensemble, Trajectories
from .frame import STORING_CURE, Frame, Moments
from .readings import Predictions, Table
from .weigher import Weigher


class Stored(NamedTuple):
    """Every field has the steps first."""

    frames: Frame
    prior: Moments
    precomputed: Tree = None  # by the selection rule


def draw_whole(ensemble: Ensemble, weigher: Weigher, steps: int, inputs: Inputs, key: MaybeKey) -> Stored:
    """The first loop of Algorithm 1."""
    system, samples = ensemble.system, ensemble.n_samples
    require_memory(
        steps * samples * (system.state_size + system.channels + 1),
        f"Storing n_samples={samples:,} trajectories of {steps:,} steps",
        STORING_CURE,
    )

    if ensemble.fits_one_block(steps, weigher.block_size):
        frames = ensemble.every_row(steps, inputs, key)
        return Stored(frames, jax.vmap(weigher.prior)(frames))

    def advance(trajectories: Trajectories, item: tuple[Row, Inputs]) -> tuple[Trajectories, Stored]:
        row, u = item
        trajectories, frame = ensemble.advance(trajectories, row, u)
        frame, _ = ensemble.gradient.apply(trajectories.tape, frame, row)
        return trajectories, Stored(frame, weigher.prior(frame))

    return system.scan_rows(advance, ensemble.begin(key, take(inputs, 0)), (row_numbers(steps), inputs))


def whole_table(system: System, frames: Frame, inputs: Inputs) -> Table:
    """The predictions of every row, with a slot for each scalar reading."""
    predicted = frames.predicted[:, : system.channels].reshape(-1, frames.predicted.shape[-1])
    for_density = (
        Predictions(frames.predicted, inputs) if system.observation.depends else Predictions(predicted[:, None])
    )
    return Table(predicted, frames.noise_variance.ravel(), for_density)
