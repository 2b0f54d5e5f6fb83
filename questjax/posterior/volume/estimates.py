"""Volumes from posterior draws and proposal samples, pooled as one importance sample.

With n draws from p/Z and m samples from q, the pool comes from the density n p/Z + m q, so each
point stands for the volume 1 / (n p/Z + m q). Inside a region p is above the threshold, which
bounds these weights wherever the proposal falls short. Z follows from the pool itself, as in
bridge sampling: the points' probabilities of being a draw must add up to n.

Each estimate comes with its influence: what each point adds to it, to first order. The variance
of that sum, with the draws' autocorrelation, gives the standard error.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpyro.diagnostics import effective_sample_size
from scipy import optimize, special, stats

PerPoint = Float[np.ndarray, " point"]

# With fewer effective points than this behind a sum, its standard error is itself a guess.
MIN_EFFECTIVE_POINTS = 30
# A quantile needs this many effective draws on either side for its error to be near normal.
MIN_DRAWS_BEYOND_THRESHOLD = 5
# Standard errors by which the draws may differ from the model. Chance does not reach this, even
# when the autocorrelation is somewhat underestimated.
MAX_MISMATCH = 6.0
# The share of the integrated volume that the outermost points may carry. What lies beyond them
# all is of the same order, and is missed.
MAX_OUTERMOST_SHARE = 0.03


class Pool(NamedTuple):
    """The draws, chain after chain, and then the proposal's samples."""

    draws: int
    log_density: PerPoint  # unnormalised, in the model's coordinates
    log_odds: PerPoint  # that a point at this place is a draw
    log_evidence: float

    @property
    def is_draw(self) -> np.ndarray:
        return np.arange(self.log_density.size) < self.draws

    @property
    def p_draw(self) -> PerPoint:
        """The probability that a point is a draw. Over the number of draws, it is its mass."""
        return special.expit(self.log_odds)

    @property
    def overlap(self) -> float:
        """How many points could be of either kind. It is the precision of the log evidence."""
        return max(self.p_draw @ special.expit(-self.log_odds), np.finfo(float).eps)

    @property
    def log_volumes(self) -> PerPoint:
        """The log of the volume that each point stands for."""
        log_mass = special.log_expit(self.log_odds) - np.log(self.draws)
        return log_mass + self.log_evidence - np.nan_to_num(self.log_density, neginf=0.0)


class Estimate(NamedTuple):
    log_volume: float
    standard_error: float
    effective_points: float
    problems: list[str]


def make_pool(draws: int, log_density: PerPoint, log_ratio: PerPoint) -> Pool:
    """`log_ratio` is the log of p/q at each point, and −inf where p is 0."""
    offset = np.log(draws / (log_ratio.size - draws))
    finite = log_ratio[np.isfinite(log_ratio)] + offset
    # Past this margin every probability rounds to 0 or 1, so the root lies between.
    margin = -2 * np.log(np.finfo(float).eps)
    log_evidence = optimize.brentq(
        lambda guess: special.expit(finite - guess).sum() - draws,
        finite.min() - margin,
        finite.max() + margin,
        maxiter=1000,
    )
    return Pool(draws, log_density, log_ratio + offset - log_evidence, log_evidence)


def alpha_volume(pool: Pool, alpha: float) -> Estimate:
    """The volume above the α-quantile of the draws' log density."""
    at_draws = pool.log_density[: pool.draws]
    threshold = np.quantile(at_draws, alpha, method="inverted_cdf")
    # A plateau counts only as far as is needed to hold 1 − α.
    needed = (1 - alpha - np.mean(at_draws > threshold)) / np.mean(at_draws == threshold)
    inside = (pool.log_density > threshold) + max(needed, 0) * (pool.log_density == threshold)
    log_volume, shares = _sum(pool.log_volumes, inside)
    # Mass at the threshold takes up Z / threshold of volume. Each draw that falls inside by luck
    # raises the threshold by the mass of one draw.
    volume_of_a_draw = np.exp(pool.log_evidence - threshold - log_volume) / pool.draws
    influence = shares - volume_of_a_draw * inside * pool.is_draw
    estimate = _estimate(pool, log_volume, shares, influence, shares @ pool.p_draw)
    if min(alpha, 1 - alpha) * _effective_draws(pool, inside) < MIN_DRAWS_BEYOND_THRESHOLD:
        estimate.problems.append(
            f"too few independent draws lie on one side of the threshold for alpha = {alpha:g}"
        )
    return estimate


def integrated_volume(pool: Pool, trim: float) -> Estimate:
    """∫ V_α dα over (trim, 1), which is the integral over space of (level − trim)₊.

    Levels come from the whole pool: in many dimensions, most of this integral is at levels too
    small for the draws to reach.
    """
    mass = pool.p_draw / pool.draws
    level = _sum_below(pool.log_density, mass)
    log_volume, shares = _sum(pool.log_volumes, np.maximum(level - trim, 0))
    volumes = np.exp(np.where(level > trim, pool.log_volumes - log_volume, -np.inf))
    # A point counts twice: by its own volume, and by its mass in the level of all points above.
    as_mass = mass * _sum_below(-pool.log_density, volumes)
    evidence_slope = shares @ pool.p_draw - as_mass @ (1 - pool.p_draw)
    estimate = _estimate(pool, log_volume, shares, shares + as_mass, evidence_slope)
    outermost = np.argsort(np.where(mass > 0, level, np.inf))[:MIN_EFFECTIVE_POINTS]
    if shares[outermost].sum() > MAX_OUTERMOST_SHARE:
        estimate.problems.append(
            "the integral rests on the outermost points and may be infinite: raise trim"
        )
    return estimate


def problems_of(pool: Pool) -> list[str]:
    """Reasons to distrust every estimate from this pool."""
    if pool.overlap < MIN_EFFECTIVE_POINTS:
        return ["the proposal hardly overlaps the draws: give more draws, or reparametrise"]
    if max(_mismatch(pool, pool.log_odds), _mismatch(pool, pool.log_density)) > MAX_MISMATCH:
        return [
            "the draws do not follow the model's posterior: check model_args, the chains' "
            "convergence, or the fit of the guide"
        ]
    return []


def _estimate(
    pool: Pool, log_volume: float, shares: PerPoint, influence: PerPoint, evidence_slope: float
) -> Estimate:
    """`evidence_slope` is the derivative of the log volume by the log evidence."""
    influence = influence + evidence_slope * pool.p_draw / pool.overlap
    effective = 1 / (shares @ shares)
    few = [f"the importance weights rest on fewer than {MIN_EFFECTIVE_POINTS} points"]
    problems = few if effective < MIN_EFFECTIVE_POINTS else []
    return Estimate(log_volume, _standard_error(pool, influence), effective, problems)


def _mismatch(pool: Pool, feature: PerPoint) -> float:
    """In standard errors, how far draws favour high or low `feature` beyond their probabilities."""
    ranks, p_draw = stats.rankdata(feature), pool.p_draw
    if np.ptp(ranks[pool.is_draw]) == 0:
        return 0.0
    centred = ranks - (p_draw * (1 - p_draw)) @ ranks / pool.overlap
    excess = (pool.is_draw - p_draw) * centred
    return abs(excess.sum()) / _standard_error(pool, excess)


def _standard_error(pool: Pool, terms: PerPoint) -> float:
    """Of the sum of `terms`."""
    of_draws, of_samples = terms[: pool.draws], terms[pool.draws :]
    variance = of_draws.var() * pool.draws**2 / _effective_draws(pool, terms)
    return np.sqrt(variance + of_samples.var() * of_samples.size)


def _effective_draws(pool: Pool, terms: PerPoint) -> float:
    # The chains are read as one, so that their disagreement shows as autocorrelation.
    series = terms[None, : pool.draws]
    if np.ptp(series) == 0:
        return pool.draws
    with np.errstate(divide="ignore", invalid="ignore"):
        effective = effective_sample_size((series - series.mean()) / np.ptp(series))
    return effective if 0 < effective < pool.draws else pool.draws


def _sum(log_volumes: PerPoint, factors: PerPoint) -> tuple[float, PerPoint]:
    """The log of Σ factor · volume, and each point's share of that sum."""
    with np.errstate(divide="ignore"):
        log_terms = log_volumes + np.log(factors)
    return special.logsumexp(log_terms), special.softmax(log_terms)


def _sum_below(values: PerPoint, weights: PerPoint) -> PerPoint:
    """For each point, the weight of all lower points and half that of its equals."""
    _, group = np.unique(values, return_inverse=True)
    sums = np.bincount(group, weights)
    return (np.cumsum(sums) - sums / 2)[group]
