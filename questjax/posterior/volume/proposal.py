"""A mixture of multivariate Student-t densities that follows a set of draws.

It is fitted on the host: the number of components depends on the draws, and nothing is compiled.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg, special

Points = Float[np.ndarray, "point coordinate"]

# Tails heavy enough for the outer regions that the integrated volume needs, at the price of about
# half the effective samples on a normal posterior in 50 dimensions.
DEGREES_OF_FREEDOM = 5.0
# How far correlations are pulled to zero. With few draws for the dimension, most are noise.
SHRINKAGES = (1e-9, 0.03, 0.3, 0.9)
# Each round splits every component, so there are at most 32.
MAX_SPLITS = 5
# A rough fit will do: a worse proposal costs variance, and the standard error shows it.
EM_STEPS = 12
# Nats of held-out log density below which more components are not worth their cost.
MIN_GAIN = 0.02


class Proposal(NamedTuple):
    log_weights: Float[np.ndarray, " component"]
    loc: Float[np.ndarray, "component coordinate"]
    scale_tril: Float[np.ndarray, "component coordinate coordinate"]

    def log_prob(self, points: Points) -> Float[np.ndarray, " point"]:
        return special.logsumexp(_log_joint(self, points)[0], axis=0)

    def sample(self, rng: np.random.Generator, count: int) -> Points:
        weights = special.softmax(self.log_weights)
        component = rng.choice(len(weights), count, p=weights)
        points = rng.standard_normal((count, self.loc.shape[1]))
        points *= np.sqrt(DEGREES_OF_FREEDOM / rng.chisquare(DEGREES_OF_FREEDOM, (count, 1)))
        for index, (loc, tril) in enumerate(zip(self.loc, self.scale_tril, strict=True)):
            points[component == index] = loc + points[component == index] @ tril.T
        return points


def fit_proposal(points: Points, held_out: Points) -> Proposal:
    """Fit to `points`, with the shrinkage and number of components that suit `held_out` best."""

    def score(proposal: Proposal) -> float:
        return proposal.log_prob(held_out).mean()

    singles = {s: _em(points, np.ones((1, len(points))), s) for s in SHRINKAGES}
    shrinkage = max(singles, key=lambda s: score(singles[s]))
    best = latest = singles[shrinkage]
    for splits in range(1, MAX_SPLITS + 1):
        if len(points) < 2**splits * _min_points(points):
            break
        latest = _em(points, _split(latest, points), shrinkage)
        if score(latest) > score(best) + MIN_GAIN:
            best = latest
        elif splits > 1:  # two halves of a ring gain little, where four quarters gain much
            break
    return best


def _min_points(points: Points) -> int:
    """Fewer points than this give a component a nearly singular scale."""
    return 2 * (points.shape[1] + 1)


def _log_joint(proposal: Proposal, points: Points) -> tuple[np.ndarray, np.ndarray]:
    """Each component's weighted log density at each point, and the squared distance to it."""
    df, dimension = DEGREES_OF_FREEDOM, points.shape[1]
    distance = np.stack(
        [
            np.square(linalg.solve_triangular(tril, (points - loc).T, lower=True)).sum(0)
            for loc, tril in zip(proposal.loc, proposal.scale_tril, strict=True)
        ]
    )
    log_height = (
        special.gammaln((df + dimension) / 2)
        - special.gammaln(df / 2)
        - dimension / 2 * np.log(df * np.pi)
        - np.log(np.diagonal(proposal.scale_tril, axis1=1, axis2=2)).sum(1)
    )
    decay = (df + dimension) / 2 * np.log1p(distance / df)
    return (proposal.log_weights + log_height)[:, None] - decay, distance


def _em(points: Points, shares: np.ndarray, shrinkage: float) -> Proposal:
    """EM from each component's share of each point. Components that starve are dropped."""
    # Keeps the scale invertible where a stuck chain has given a component one repeated point.
    floor = np.square(1e-8 * points.std(0))
    closeness = np.ones_like(shares)
    for _ in range(EM_STEPS):
        sizes = shares.sum(1)
        alive = sizes >= min(_min_points(points), sizes.max())
        locs, trils = [], []
        for weights in (shares * closeness)[alive]:
            locs.append(weights @ points / weights.sum())
            centred = points - locs[-1]
            scatter = (weights * centred.T) @ centred / weights.sum()
            diagonal = np.diag(shrinkage * np.diag(scatter) + floor)
            trils.append(np.linalg.cholesky((1 - shrinkage) * scatter + diagonal))
        log_weights = np.log(sizes[alive] / sizes[alive].sum())
        proposal = Proposal(log_weights, np.stack(locs), np.stack(trils))
        log_joint, distance = _log_joint(proposal, points)
        shares = special.softmax(log_joint, axis=0)
        closeness = (DEGREES_OF_FREEDOM + points.shape[1]) / (DEGREES_OF_FREEDOM + distance)
    return proposal


def _split(proposal: Proposal, points: Points) -> np.ndarray:
    """Shares that cut each component in two, across the direction most like two peaks."""
    halves = []
    for shares in special.softmax(_log_joint(proposal, points)[0], axis=0):
        weights = shares / shares.sum()
        standard = _standardise(points, weights)
        principal = standard @ np.linalg.eigh((weights * standard.T) @ standard)[1]
        views = np.hstack([standard, _standardise(principal, weights)])
        # Kurtosis less squared skewness is at least 1, and is 1 only for two separate points.
        squares = np.square(views)
        spread = weights @ np.square(squares) - np.square(weights @ (squares * views))
        upper = views[:, spread.argmin()] > 0
        halves += [shares * upper, shares * ~upper]
    return np.stack(halves)


def _standardise(points: Points, weights: np.ndarray) -> Points:
    centred = points - weights @ points
    spread = np.sqrt(weights @ np.square(centred))
    return centred / np.where(spread > 0, spread, 1)
