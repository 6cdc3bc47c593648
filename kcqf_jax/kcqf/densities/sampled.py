"""Eq. 31 by Monte Carlo, for noise that is neither Gaussian nor white with a density.

Each trajectory draws a path of the noise and adds it to its predictions. In a `Sum`, a term with an exact density
does the rest, with no bias. Otherwise a narrow Gaussian kernel does, and the paths shrink so that the two together
keep the noise's mean and covariance.
"""

from jaxtyping import Array, Float

from ..._support.types import Inputs, PerSample, Predicted, Row, Scalar
from ...innovation import LawAt
from ...noise import Noise
from ..readings import Predictions, Readings
from .base import Density


class MonteCarlo(Density):
    noise: Noise
    share: float
    rest: Density

    @property
    def drawn(self) -> Noise:
        return self.noise

    @property
    def drawn_share(self) -> float:
        return self.share

    def log_prob(self, key_readings: Readings, predictions: Predictions) -> tuple[PerSample, Scalar]:
        return self.rest.log_prob(key_readings, predictions)

    def log_prob_among_many(self, key_readings: Readings, predictions: Predictions) -> tuple[PerSample, Scalar]:
        return self.rest.log_prob_among_many(key_readings, predictions)

    def variance(self, predicted: Predicted, row: Row, u: Inputs) -> Float[Array, "channels #samples"]:
        return self.rest.variance(predicted, row, u)

    def law_at(self, row: Row, u: Inputs) -> LawAt:
        return self.rest.law_at(row, u)

    def given_older(
        self, older: Readings, predictions: Predictions, predicted: Predicted, row: Row, u: Inputs
    ) -> tuple[LawAt, Predicted]:
        return self.rest.given_older(older, predictions, predicted, row, u)
