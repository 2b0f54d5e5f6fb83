"""How far draws depend on each other: their order, their effective number, and standard errors.

Errors come from balanced repeated replication. The draws are cut into stretches, and a statistic
is found again on halves of those, as the rows of a Hadamard matrix pick them.
"""

from typing import NamedTuple

import numpy as np
from numpyro.diagnostics import autocorrelation, effective_sample_size
from scipy import linalg, stats

STRETCHES = 16
# Stretches count as independent only if each is worth this many independent draws,
PER_STRETCH = 4
# and if longer ones disagree no more than they would with this chance.
CHANCE = 1e-3
# Chains are interleaved if a later lag's correlation beats the first's by so many standard errors.
# Their number is the first lag that has this share of the highest correlation, give or take a few.
EVIDENCE, FIRST_PEAK, LEEWAY = 5, 0.8, 3
# Nested sampling's weights start below this share of their peak, then rise and fall just once: by
# twice the peak in all, and a little for noise.
LOW_START, RISE_AND_FALL = 0.1, 2.2


class Mixing(NamedTuple):
    size: float  # the effective number of draws for the chains' location and spread, the less
    fewer: list[int]  # the smaller numbers of stretches that the chains call for


def orders(draws: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    """Each order of the draws with any weight in which neighbours may depend on each other."""
    kept = np.flatnonzero(weights)
    sums = np.array([part.sum() for part in np.array_split(weights[kept], 2 * STRETCHES)])
    variation = np.abs(np.diff(sums, prepend=0, append=0)).sum()
    if sums[0] < LOW_START * sums.max() and variation < RISE_AND_FALL * sums.max():
        # These draws are independent, and were sorted by likelihood.
        return [np.random.default_rng(0).permutation(kept)]
    varying = [each for each in _ranks(draws) if np.ptp(each)]
    if not varying:
        return [kept]
    by_lag = autocorrelation(np.array(varying), -1).max(0) * np.sqrt(len(draws))
    first, later = by_lag[1], by_lag[2 : len(draws) // 2]
    if later.max() < max(first, 0) + EVIDENCE:
        return [kept]
    period = 2 + np.argmax(later >= max(FIRST_PEAK * later.max() - LEEWAY, LEEWAY))
    return [kept, kept[np.argsort(kept % period, kind="stable")]]


def halves(count: int) -> np.ndarray:
    """Masks for all draws, then for halves of the stretches, then for the other halves."""
    signs = linalg.hadamard(STRETCHES)[:, np.arange(count) * STRETCHES // count]
    return np.concatenate([signs > 0, signs[1:] < 0])


def mixing(draws: np.ndarray, weights: np.ndarray) -> Mixing:
    series = [_terms(each, weights) for each in _ranks(draws)]
    size = min(map(_geyer, series))

    def disagree(terms: np.ndarray, count: int) -> bool:
        parts = np.array_split(terms, count)
        within = np.concatenate([part - part.mean() for part in parts])
        between = np.var([part.mean() for part in parts]) * _geyer(within)
        return between > stats.chi2.isf(CHANCE, count - 1) * within.var()

    def is_needed(count: int) -> bool:
        is_slow = size < min(2 * count * PER_STRETCH, len(draws) / PER_STRETCH)
        return is_slow or any(disagree(terms, count) for terms in series)

    return Mixing(size, list(filter(is_needed, (2, 4, 8))))


def error(changes: np.ndarray, mixed: Mixing) -> np.ndarray:
    """The standard error of a statistic that differs by `changes` from all draws to each half.

    It is the largest that any of the numbers of stretches gives. Only for the shortest is a half
    compared with its other half, which leaves out a half's bias: stuck chains may share one.
    """
    one, other = np.split(changes, 2)
    variances = [np.mean(((one - other) / 2) ** 2, 0)]
    # Even the two halves of a very slow chain are alike, by about two of its effective draws.
    hidden = min(2 / mixed.size, 3 / 4)
    for step in STRETCHES // np.array(mixed.fewer, int):
        variances.append(np.mean((one**2 + other**2)[step - 1 :: step] / 2, 0) / (1 - hidden))
    return np.sqrt(np.max(variances, 0))


def effective_size(inside: np.ndarray, weights: np.ndarray) -> float:
    """The number of equal, independent draws that would tell the share `inside` as well."""
    terms, share = _terms(inside, weights), np.average(inside, weights=weights)
    if inside.all() or not terms.var():
        return float(len(inside))
    return _geyer(terms) * float(share * (1 - share) / terms.var())


def _ranks(draws: np.ndarray) -> list[np.ndarray]:
    """Series that follow the location and the spread of a chain, whatever its tails."""
    ranks = stats.rankdata(draws) / len(draws)
    return [ranks, np.abs(ranks - ranks.mean())]


def _terms(series: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """What each draw adds to the error of a weighted mean."""
    series = series - 1.0 * series[0]
    return weights / weights.mean() * (series - np.average(series, weights=weights))


def _geyer(terms: np.ndarray) -> float:
    # Draws that alternate would claim more than independent ones, which is left unclaimed.
    size = float(effective_sample_size(terms[None])) if terms.var() else 0
    return size if 0 < size < len(terms) else float(len(terms))
