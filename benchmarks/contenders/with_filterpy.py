import multiprocessing
import os

import numpy as np
from equations import SWING_VARIANCES, TIME_STEP, swing, swing_reading
from filterpy import kalman
from harness import error_of, serve, timed


class Extended(kalman.ExtendedKalmanFilter):
    def predict_x(self, u=0):
        a, b = -1 - np.cos(self.x[:2])
        slopes = [[0, 0, 1, 0], [0, 0, 0, 1], [a, 1, -0.2, 0], [1, b, 0, -0.2]]
        self.F, self.x = np.eye(4) + TIME_STEP * np.array(slopes), swing(self.x, np)


def one(name, ys):
    reading = lambda x: swing_reading(x, np)
    if name == "EKF":
        peer, arguments = Extended(4, 2), (lambda x: np.eye(2, 4) * np.cos(x), reading)
    else:
        points = kalman.MerweScaledSigmaPoints(4, 1.0, 2.0, 0.0)
        peer, arguments = kalman.UnscentedKalmanFilter(4, 2, 1, reading, lambda x, dt: swing(x, np), points), ()
    peer.x = np.zeros(4)
    peer.P, peer.Q, peer.R = (var * np.eye(n) for var, n in zip(SWING_VARIANCES.values(), (4, 4, 2), strict=True))
    means = []
    for y in ys:
        peer.predict()
        peer.update(y, *arguments)
        means.append(peer.x)
    return means


def measure(job, data):
    _, one_seconds, _ = timed(lambda: one(job["filter"], data["ys"][0]))
    with multiprocessing.get_context("fork").Pool(os.cpu_count()) as pool:
        means, batch_seconds, _ = timed(lambda: pool.starmap(one, [(job["filter"], y) for y in data["ys"]]))
    return {"error": error_of(means, data["states"]), "one": one_seconds, "batch": batch_seconds, "compile": 0.0}


serve(measure)
