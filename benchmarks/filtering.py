"""The extended Kalman filter against FilterPy's, on many series."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from .harness import CORES, Section, duration, timed

SERIES, DAYS = 1024, 150
START, PROCESS, OBSERVATION, INITIAL = [4.0, 3.0, 0.0, 0.0], [10, 10, 10, 5], [100, 10, 10, 1], 1000.0
BIRTH, BETA, MU, RECOVERY, ISOLATION, FATALITY, RELEASE = 0.07, 0.057 * 0.4, 0.0019, 0.057, 0.03, 0.001, 0.7
LEAVE_I, LEAVE_Q = RECOVERY + ISOLATION + MU + FATALITY, RELEASE + FATALITY + MU
IDENTITY = np.eye(4)


class Peer(ExtendedKalmanFilter):
    """SIQR by Euler's step, with its Jacobian written by hand."""

    def predict_x(self, u=0):
        s, i, q, r = self.x.tolist()
        self.F[0, :2] = 1 - BETA * i - MU, -BETA * s
        self.F[1, :2] = BETA * i, 1 + BETA * s - LEAVE_I
        self.x = np.array(
            [
                max(s + BIRTH - BETA * s * i - MU * s, 0),
                max(i + BETA * s * i - LEAVE_I * i, 0),
                max(q + ISOLATION * i - LEAVE_Q * q, 0),
                max(r + RECOVERY * i + RELEASE * q - MU * r, 0),
            ]
        )


def with_filterpy(batch):
    means, covariances = np.empty(batch.shape), np.empty((*batch.shape, 4))
    for k, series in enumerate(batch):
        peer = Peer(4, 4)
        peer.x, peer.P = np.array(START), INITIAL * IDENTITY
        peer.Q, peer.R = IDENTITY * PROCESS, IDENTITY * OBSERVATION
        peer.F[2:] = [[0, ISOLATION, 1 - LEAVE_Q, 0], [0, RECOVERY, RELEASE, 1 - MU]]
        for day, observed in enumerate(series):
            if day:
                peer.predict()
            peer.update(observed, lambda x: IDENTITY, lambda x: x)
            means[k, day] = peer.x = np.maximum(peer.x, 0)
            covariances[k, day] = peer.P
    return means, covariances


def run():
    import jaxepi as je  # Here, so that the peer's processes do not load JAX.

    model, initial, times = je.models.SIQR(), dict(zip("SIQR", START, strict=True)), np.arange(float(DAYS))
    truth = je.simulate(model, initial, times)
    noise = np.random.default_rng(0).lognormal(0, 0.2, (4, SERIES, DAYS))
    observations = {name: np.asarray(truth[name]) * each for name, each in zip("SIQR", noise, strict=True)}
    settings = {"process_noise": PROCESS, "observation_noise": OBSERVATION, "initial_variance": INITIAL}
    ours, cold, warm = timed(
        lambda: je.filtering.kalman_filter(model, initial, times, observations, **settings, method="euler"),
        10,
    )

    shares = np.array_split(np.stack(list(observations.values()), axis=-1), CORES)
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:
        parts, _, peer = timed(lambda: list(pool.map(with_filterpy, shares)), 1)
    means, covariances = (np.concatenate(each) for each in zip(*parts, strict=True))
    gap = max(np.abs(ours.mean - means).max(), np.abs(ours.covariance - covariances).max())
    ratio = peer / warm
    return Section(
        "Filtering",
        f"{SERIES:,} noisy series of {DAYS} days go through the extended Kalman filter of SIQR, with the "
        "papers' settings: four observed compartments and Euler's step. Both sides keep every mean and "
        f"covariance, and both use {CORES} cores: FilterPy in as many processes, already started, with a "
        "hand-written Jacobian.",
        [
            [
                {"Filter": "FilterPy", "Warm": duration(peer), "First call": "", "Speed": "1x"},
                {
                    "Filter": "`kalman_filter`",
                    "Warm": duration(warm),
                    "First call": duration(cold),
                    "Speed": f"{ratio:.0f}x",
                },
            ]
        ],
        [f"The means and covariances differ by at most {gap:.0e}."],
    )
