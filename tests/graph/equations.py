"""Differential equations with closed forms, on which a solver goes wrong if it trusts units or smoothness."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import integrate, linalg, special, stats

TIMES = np.array([3.0, 10.0, 12.0, 24.0, 100.0])


class Case(NamedTuple):
    """`exact` gives the last state at some times, from the one parameter."""

    slope: Callable
    start: Sequence[float]
    exact: Callable
    k: float = 0.2
    times: np.ndarray = TIMES
    t0: float = 0.0


def infused(t, k, windows, start=0.0):
    """A compartment that empties at the rate `k`, and is filled at the rate 1 in each window."""
    ends = [(np.minimum(a, t), np.minimum(b, t)) for a, b in windows]
    return start * np.exp(-k * t) + sum(-np.exp(-k * (t - b)) * np.expm1(-k * (b - a)) / k for a, b in ends)


def infusion(rate, windows, start=0.0, **more):
    return Case(lambda y, t, p: rate(t) - p[0] * y[0], [start], lambda t, k: infused(t, k, windows, start), **more)


def pulse(rate, same_in_numpy, corners):
    """Into a compartment that is not empty, so that no tail of the pulse gives it away."""

    def exact(times, k):
        def added(t):
            edges = np.unique(np.clip([0, *corners, t], 0, t))
            parts = pairwise(edges)
            inflow = lambda s: same_in_numpy(s) * np.exp(-k * (t - s))  # noqa: E731
            return sum(integrate.quad(inflow, a, b, epsabs=1e-15, epsrel=1e-11)[0] for a, b in parts)

        return np.exp(-k * times) + list(map(added, times))

    return Case(lambda y, t, p: rate(t) - p[0] * y[0], [1.0], exact, k=0.01)


def transit(y, t, p):
    return p[0] * (pt.concatenate([[pt.switch((t > 8) & (t < 9), 1.0, 0.0)], y[:-1]]) - y)


def settling(t, k):
    return np.array([linalg.expm(np.array([[0, 1], [-1, -k]]) * x)[1, 0] for x in t])


DOSES, EPOCH = np.array([5.0, 41.5, 77.0]), 1.7e9
KNOTS, HEIGHTS = np.array([0, 50, 50.01, 50.03, 100]), np.array([0, 0, 30.0, 0, 0])
RATES = np.array([[-1.0, 0.0], [1.0, -0.5]])
DAYS, AROUND = 24 * np.arange(5), 50 + 0.01 * np.array([-1000, -100, -10, -1, 0, 1, 10, 100, 1000])
HALF_WIDTH = np.arccos(0.99999) * 12 / np.pi

SMALL = {
    "decay by 200 logs": Case(lambda y, t, p: -p[0] * y[0], [1.0], lambda t, k: np.exp(-k * t), k=2.0),
    "second order, in moles": Case(lambda y, t, p: -1e12 * p[0] * y[0] ** 2, [1e-12], lambda t, k: 1e-12 / (1 + k * t)),
    "a tiny state beside a huge one": Case(
        lambda y, t, p: [-1e-3 * y[0], 1e-30 * y[0] - p[0] * y[1]],
        [1e10, 0.0],
        lambda t, k: 1e-20 * (np.exp(-1e-3 * t) - np.exp(-k * t)) / (k - 1e-3),
    ),
    "growth from a seed": Case(
        lambda y, t, p: p[0] * y[0] * (1 - y[0]), [1e-20], lambda t, k: special.expit(k * t + np.log(1e-20)), k=2.0
    ),
    "regrowth from almost nothing": Case(
        lambda y, t, p: p[0] * (t - 50) * y[0], [1.0], lambda t, k: np.exp(k * t * (t / 2 - 50)), k=0.1
    ),
    "stiff, in moles": Case(
        lambda y, t, p: [1e6 * (y[1] - y[0]) - p[0] * y[0], 1e6 * (y[0] - y[1]) - p[0] * y[1]],
        [2e-12, 0.0],
        lambda t, k: 1e-12 * np.exp(-k * t),
    ),
    "absorption that is over at once": Case(
        lambda y, t, p: [-1e4 * y[0], 1e4 * y[0] - p[0] * y[1]], [1.0, 0], lambda t, k: np.exp(-k * t) / (1 - k / 1e4)
    ),
    "a root of time": Case(lambda y, t, p: [-y[0], p[0] * pt.sqrt(t)], [0.0, 0.0], lambda t, k: k * t**1.5 / 1.5),
    "a matrix": Case(
        lambda y, t, p: p[0] * (RATES @ y), [1e-9, 0], lambda t, k: 2e-9 * (np.exp(-k * t / 2) - np.exp(-k * t))
    ),
    "a sum and an index": Case(
        lambda y, t, p: -p[0] * y[np.array([1, 0])] * pt.sum(pt.exp(y - y[::-1])) / 2,
        [1e-9, 1e-9],
        lambda t, k: 1e-9 * np.exp(-k * t),
    ),
}

SWITCHED = {
    "a window": infusion(lambda t: pt.switch((t > 8) & (t < 10), 1.0, 0.0), [(8, 10)]),
    "a window from the start": infusion(lambda t: (t > 0) * (t <= 0.001), [(0, 0.001)]),
    "a second in four days": infusion(lambda t: (t >= 50) * (t < 50.0003), [(50, 50.0003)], start=1.0),
    "a list of doses": infusion(lambda t: pt.sum((t > DOSES) & (t < DOSES + 0.1)), np.c_[DOSES, DOSES + 0.1]),
    "daily, by a remainder": infusion(lambda t: pt.switch(t % 24 < 0.05, 1.0, 0.0), np.c_[DAYS, DAYS + 0.05]),
    "daily, by a floor": infusion(lambda t: 1.0 * (t - 24 * pt.floor(t / 24) > 23.9), np.c_[DAYS + 23.9, DAYS + 24]),
    "daily, by a cosine": infusion(
        lambda t: 1.0 * (pt.cos(np.pi * (t - 7) / 12) > 0.99999), DAYS[:, None] + 7 + [-HALF_WIDTH, HALF_WIDTH]
    ),
    "by a distance": infusion(lambda t: 1.0 * (abs(t - 50) < 0.01), [(49.99, 50.01)]),
    "by a square": infusion(lambda t: 1.0 * (t * (t - 100) < -2499.9999), [(49.99, 50.01)]),
    "by a gap that closes and stays shut": infusion(
        lambda t: 1.0 * (pt.exp(pt.minimum(t**2, 64)) < np.exp(63.9)), [(0, 63.9**0.5)]
    ),
    "by signs": infusion(lambda t: (pt.sign(t - 50) - pt.sign(t - 50.01)) / 2, [(50, 50.01)]),
    "from a table": infusion(
        lambda t: pt.as_tensor(1.0 * (np.arange(1001) == 503))[(10 * t).astype(int)], [(50.3, 50.4)]
    ),
    "a triangle": pulse(
        lambda t: pt.maximum(0, 1 - 100 * abs(t - 50)), lambda t: max(0, 1 - 100 * abs(t - 50)), AROUND
    ),
    "interpolated": pulse(lambda t: pt.interp(t, KNOTS, HEIGHTS), lambda t: np.interp(t, KNOTS, HEIGHTS), KNOTS),
    "a bell": pulse(lambda t: pt.exp(-1e4 * (t - 50) ** 2), lambda t: np.exp(-1e4 * (t - 50) ** 2), AROUND),
    "two sigmoids": pulse(
        lambda t: pt.sigmoid(500 * (t - 50)) * pt.sigmoid(500 * (50.1 - t)),
        lambda t: special.expit(500 * (t - 50)) * special.expit(500 * (50.1 - t)),
        AROUND,
    ),
    "in seconds since 1970": Case(
        lambda y, t, p: (t > EPOCH + 8e3) * (t < EPOCH + 9e3) / 1e3 - p[0] / 1e3 * y[0],
        [0.0],
        lambda t, k: infused((t - EPOCH) / 1e3, k, [(8, 9)]),
        times=EPOCH + 1e3 * TIMES,
        t0=EPOCH,
    ),
    "backwards": Case(
        lambda y, t, p: p[0] * y[0] - (t < -8) * (t > -8.1),
        [0.0],
        lambda t, k: infused(-t, k, [(8, 8.1)]),
        times=-TIMES,
    ),
    "through ten compartments": Case(
        transit, [0.0] * 10, lambda t, k: stats.gamma.cdf(k * (t - 8), 10) - stats.gamma.cdf(k * (t - 9), 10)
    ),
    "stiff": Case(
        lambda y, t, p: [1e6 * ((t > 50) * (t < 50.1) - y[0]), y[0] - p[0] * y[1]],
        [0.0, 1.0],
        lambda t, k: np.exp(-k * t) + infused(t, k, [(50, 50.1)]) / (1 - k / 1e6),
    ),
    "by a state": Case(
        lambda y, t, p: [-0.1 * y[0], (y[0] < 0.4) * (y[0] > 0.399) - p[0] * y[1]],
        [1.0, 0.0],
        lambda t, k: infused(t, k, [-10 * np.log([0.4, 0.399])]),
    ),
    "until the depot is empty": Case(
        lambda y, t, p: [-1.0 * (y[0] > 0), (y[0] > 0) - p[0] * y[1]], [7.0, 0.0], lambda t, k: infused(t, k, [(0, 7)])
    ),
    "a tank that drains": Case(
        lambda y, t, p: [-p[0] * pt.sqrt(pt.maximum(y[0], 0)), p[0] * pt.sqrt(pt.maximum(y[0], 0))],
        [4.0, 0.0],
        lambda t, k: 4 - np.maximum(2 - k * t / 2, 0) ** 2,
    ),
}


def pumped(t, k, level=2.0, off=np.inf):
    reached = -np.log1p(-k * level) / k
    return np.where(t < reached, -np.expm1(-k * t) / k, level) * np.exp(-k * np.maximum(t - off, 0))


SLIDING = {
    "a pump below a level": Case(lambda y, t, p: pt.switch(y[0] < 2, 1.0, 0.0) - p[0] * y[0], [0.0], pumped),
    "a pump that is turned off": Case(
        lambda y, t, p: 1e-9 * (y[0] <= 2e-9) * (t < 11) - p[0] * y[0], [0.0], lambda t, k: 1e-9 * pumped(t, k, off=11)
    ),
    "two pumps": Case(lambda y, t, p: (y < np.array([1.0, 2.0])) - p[0] * y, [0.0, 0.0], pumped),
    "a queue that empties and fills": Case(
        lambda y, t, p: [p[0] * t / 4 - (y[0] > 0), 1.0 * (y[0] > 0)],
        [1.0, 0.0],
        lambda t, k: (1 + k * t**2 / 8) - np.where(t < 2, 1 - t + k * t**2 / 8, k / 8 * np.maximum(t - 4 / k, 0) ** 2),
    ),
}

# Near rest the slope is all rounding, so these are right only to within the last digits of the other states.
AT_REST = {
    "a spring": Case(lambda y, t, p: [y[1], 5 - y[0] - p[0] * y[1]], [6.0, 0.0], settling, k=1.0, times=10 * TIMES),
    "a state that follows a spring": Case(
        lambda y, t, p: [y[1], 5 - y[0] - p[0] * y[1], y[1] - y[2]],
        [6.0, 0.0, 0.0],
        lambda t, k: np.array([linalg.expm(np.array([[0, 1, 0], [-1, -k, 0], [0, 1, -1]]) * x)[2, 0] for x in t]),
        k=1.0,
        times=10 * TIMES,
    ),
    "a difference that vanishes": Case(
        lambda y, t, p: [p[0] * (1 - y[0]), 1 - y[0] - y[1]],
        [0.0, 0.0],
        lambda t, k: (np.exp(-k * t) - np.exp(-t)) / (1 - k),
        k=2.0,
    ),
    "one less an exponential": Case(
        lambda y, t, p: p[0] * (1 - pt.exp(y[0])), [1.0], lambda t, k: -np.log1p(np.expm1(-1) * np.exp(-k * t)), k=2.0
    ),
    "a kink at the point of rest": Case(
        lambda y, t, p: [p[0] * (0.3 - y[0]), abs(y[0] - 0.3)], [1.3, 0.0], lambda t, k: -np.expm1(-k * t) / k, k=20.0
    ),
}
