"""What a method says of the data, as plain arrays. It gives no warning, since the verdict says more."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._support.types import Given
from ..data import Data
from ..drivers.arguments import key_for
from ..drivers.batch import Filtering, execute_on, runs_in
from ..drivers.offline import Likelihood, Smoothing
from ..drivers.pipeline import Report
from ..estimate import Estimate, layout_of_estimate
from ..method import Method

PerComponent = Float[np.ndarray, "*runs steps n"]
States = Float[np.ndarray, "*runs steps _"]  # a rotation has one entry more here
PerRun = Float[np.ndarray, "*runs"]


class Answer(NamedTuple):
    estimate: Estimate
    mean: States
    std: PerComponent
    log_likelihood: PerRun


class Question(NamedTuple):
    """The data, and whether each state is wanted given all of them or only the readings up to it."""

    data: Data
    smoothed: bool

    def answer_of(self, method: Method, key: Given) -> Answer:
        data, key = self.data, key_for(method, key, runs_in(self.data))
        route = Smoothing(looks_back=True) if self.smoothed else Filtering()
        estimate = execute_on(data, route, Report(), method, key, None).by_row
        terms, scoring = estimate.log_likelihood, method.for_likelihood()
        if terms is None or not (self.smoothed or scoring is method):
            terms = execute_on(data, Filtering(), Likelihood(False), scoring, key, None).by_row[0]
        layout = layout_of_estimate(estimate)
        mean, std = (
            np.asarray(own, float) for own in (layout.pack(estimate.mean), layout.of_errors.pack(estimate.std))
        )
        return Answer(estimate, mean, std, np.asarray(terms, float).sum(-1))
