"""Student-t proposals, and their fit to the draws of warm-up."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_gibbs.plan.smooth.metric import fit_metric
from pymc_gibbs.plan.smooth.skew import Skew, fit_skew, straight

HEAVY_TAILS = 5.0
# Too narrow a proposal costs far more than too wide a one; and a fit to the draws alone is rough.
MARGIN, ROUGH_MARGIN, MOST_MARGIN = 0.2, 0.4, 0.15
BULK = 0.999  # of a normal; points beyond it would pull a quadratic away from where the draws are


@dataclass(frozen=True)
class Proposal:
    """A multivariate Student-t on the unconstrained scale; or, with a `skew`, on the scale that it straightens."""

    centre: np.ndarray
    factor: np.ndarray
    degrees: float
    skew: Skew | None = None

    def unskewed(self) -> "Proposal":
        """About the same in its bulk, with no skew."""
        if self.skew is None:
            return self
        middle, width = self.skew[:2]
        return Proposal(middle + width * self.centre, width[:, None] * self.factor, self.degrees)

    def squared_distances(self, straightened: np.ndarray) -> np.ndarray:
        return np.sum(np.linalg.solve(self.factor, (straightened - self.centre).T) ** 2, 0)

    def log_constant(self) -> float:
        """Of its density, with the skew's widths."""
        p, nu = self.centre.size, self.degrees
        volume = np.log(self.factor.diagonal()).sum() + (np.log(self.skew.width).sum() if self.skew else 0.0)
        return math.lgamma((nu + p) / 2) - math.lgamma(nu / 2) - p / 2 * math.log(nu * math.pi) - volume

    def log_density(self, points: np.ndarray) -> np.ndarray:
        skew = self.skew or straight(self.centre.size)
        y, slope, _ = skew.straighten(points)
        falls = (self.degrees + self.centre.size) / 2 * np.log1p(self.squared_distances(y) / self.degrees)
        return self.log_constant() - falls - np.log(slope / skew.width).sum(1)


def lightest_tails(size: int) -> float:
    """In degrees of freedom. Lighter ones would gain little, and would never leave a heavy tail."""
    return 10.0 + 5 * size


def fit_proposal(
    points: np.ndarray, gradients: np.ndarray | None = None, tried: np.ndarray | None = None
) -> Proposal | None:
    """The skew, the kind of fit and the tails under which each half of the draws best predicts the other.

    Each row that was `tried` is any point, and then the log density there.
    """
    p, half = points.shape[1], len(points) // 2
    tails = np.unique(np.minimum([HEAVY_TAILS, 9.0, 16.0, 30.0, 60.0, np.inf], lightest_tails(p)))
    skew = fit_skew(points, of_scales=gradients is None)
    y, slope, bend = skew.straighten(points)
    rows = y if gradients is None else np.hstack([y, gradients * slope + bend / slope])
    known = {} if tried is None else dict(_normal_through(tried, skew))
    early, late = known | dict(_normals(rows[:half], p)), known | dict(_normals(rows[half:], p))
    scores = {k: _scores(*early[k], y[half:], tails) + _scores(*late[k], y[:half], tails) for k in early if k in late}
    whole = {kind: normal for kind, normal in (*known.items(), *_normals(rows, p)) if kind in scores}
    if not whole:
        return None
    kind = max(whole, key=lambda kind: scores[kind].max())
    nu = float(tails[scores[kind].argmax()])
    margin = min((ROUGH_MARGIN if gradients is None and kind not in known else MARGIN) / np.sqrt(p), MOST_MARGIN)
    return Proposal(whole[kind][0], whole[kind][1] * _narrowing(nu) * (1 + margin), nu, skew)


def _narrowing(degrees: np.ndarray | float) -> np.ndarray:
    """Of a Student-t's scale, which leaves it a little wider than the draws."""
    return np.sqrt(1 - 1 / degrees)


def _normals(rows: np.ndarray, p: int) -> Iterator[tuple[str, tuple[np.ndarray, np.ndarray]]]:
    """Centres and Cholesky factors: from the moments, and from the gradients too."""
    points, moves = rows[:, :p], np.count_nonzero(np.diff(rows[:, 0]))
    if moves >= 3 * p + 2:
        with contextlib.suppress(np.linalg.LinAlgError):
            yield "moments", (points.mean(0), np.linalg.cholesky(np.atleast_2d(np.cov(points.T))))
    if rows.shape[1] > p and moves >= 3:
        metric = fit_metric(points, rows[:, p:], whole=True)
        if np.isfinite(metric.centre).all():
            with contextlib.suppress(np.linalg.LinAlgError):
                yield "gradients", (metric.centre, np.linalg.cholesky(metric.covariance()))


def _normal_through(tried: np.ndarray, skew: Skew) -> Iterator[tuple[str, tuple[np.ndarray, np.ndarray]]]:
    """The normal whose log density best fits those that are known, by least squares. It has no Monte Carlo error."""
    p = tried.shape[1] - 1
    tried = tried[np.isfinite(tried).all(1)]
    with np.errstate(all="ignore"):
        y, slope, _ = skew.straighten(tried[:, :p])
        heights = np.nan_to_num(tried[:, p] + np.log(slope).sum(1), nan=-np.inf, posinf=-np.inf)
        heights -= heights.max(initial=-np.inf)
    near, (i, j) = heights > -special.gammaincinv(p / 2, BULK), np.triu_indices(p)
    design = np.column_stack([y[near][:, i] * y[near][:, j], y[near], np.ones(near.sum())])
    if len(design) < 2 * design.shape[1]:
        return
    with contextlib.suppress(np.linalg.LinAlgError):
        coefficients, upper = np.linalg.solve(design.T @ design, design.T @ heights[near]), np.zeros((p, p))
        upper[i, j] = coefficients[: i.size]
        covariance = np.linalg.inv(-(upper + upper.T))
        yield "heights", (covariance @ coefficients[i.size : -1], np.linalg.cholesky(covariance))


def _scores(centre: np.ndarray, factor: np.ndarray, points: np.ndarray, tails: np.ndarray) -> np.ndarray:
    """The mean log density of some points, for each number of degrees of freedom."""
    p, squares = centre.size, tails * _narrowing(tails) ** 2
    distances = np.sum(((points - centre) @ np.linalg.inv(factor).T) ** 2, 1)
    heights = np.array([math.lgamma((nu + p) / 2) - math.lgamma(nu / 2) for nu in tails]) - p / 2 * np.log(squares)
    return heights - np.log(np.diag(factor)).sum() - (tails + p) / 2 * np.log1p(distances[:, None] / squares).mean(0)
