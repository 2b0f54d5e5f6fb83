"""Fitting a sum of normal kernels to draws in several dimensions, in NumPy.

Kernels of a fixed width would blur the density and inflate its regions. So each kernel takes its
place, shape and weight from maximum likelihood (by EM), and one is split in two for as long as
that raises the likelihood by more than noise would.

What reaches past a bound is folded back. The density within the bounds is then the sum over the
kernels' mirror images, which are normal too, and EM treats the image of a draw as unknown.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import special

# The most kernels, and the most mirror images of them, themselves included.
MOST_KERNELS = 64
MOST_IMAGES = 256
# An image counts if it puts this share of its kernel within the bounds.
FAINT_IMAGE = 1e-4
# Between two bounds a kernel is at most this share of their distance wide. Its images then add up
# to a density that is flat to 0.2 %, and this many on either side hold all its mass.
WIDEST = 0.6
FOLDS = 3
# A split must raise the log likelihood by this much for each new parameter. Akaike's rule has 1,
# but the best of several splits is tried.
EVIDENCE = 1.3
# A kernel needs this many draws for each dimension, or it would collapse onto them.
DRAWS_PER_DIMENSION = 3
# Its spread is at least this share of the draws' typical one.
NARROWEST = 1e-5
# A split is tried on the draws that belong to the kernel by at least this share, for so many steps.
MEMBERSHIP = 0.02
SPLIT_STEPS = 12
# The halves start this many standard deviations from the mean, or with variances so much apart.
APART = 0.8
# EM ends when a step gains less log likelihood than this a kernel, or after so many steps.
TOLERANCE = 0.05
MOST_STEPS = 40
# Rounds of splitting. Each may double the kernels, but a long tail gains just one or two.
MOST_ROUNDS = 16


class Kernels(NamedTuple):
    weight: np.ndarray  # (kernel,)
    loc: np.ndarray  # (kernel, coordinate)
    covariance: np.ndarray  # (kernel, coordinate, coordinate)


class Images(NamedTuple):
    """Kernel `owner`, mirrored by y → `sign` y + `shift`."""

    owner: np.ndarray
    sign: np.ndarray
    shift: np.ndarray

    def of(self, kernels: Kernels) -> Kernels:
        weight, loc, covariance = (a[self.owner] for a in kernels)
        signs = self.sign[:, :, None] * self.sign[:, None]
        return Kernels(weight, self.sign * loc + self.shift, signs * covariance)


class Cloud(NamedTuple):
    """Draws, the number of independent draws that each is worth, and their bounds."""

    points: np.ndarray  # (coordinate, draw)
    worth: np.ndarray
    low: np.ndarray
    high: np.ndarray
    floor: np.ndarray  # the smallest covariance


def fit(
    points: np.ndarray, worth: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[Kernels, float]:
    """Kernels for `points` (coordinate, draw), which count for `worth` draws each.

    Also the log likelihood per draw that more kernels would gain, if there was no room for them.
    """
    whole = np.cov(points, aweights=worth)
    quartiles = np.diff(np.quantile(points, [0.25, 0.75], axis=1), axis=0)[0]
    shrink = np.minimum(quartiles / np.sqrt(np.diag(whole)), 1).clip(NARROWEST)
    cloud = Cloud(points, worth, low, high, NARROWEST**2 * whole * np.outer(shrink, shrink))
    kernels = Kernels(np.ones(1), np.average(points, 1, worth)[None], whole[None])
    kernels = _improved(kernels, cloud, MOST_STEPS)[0]
    for _ in range(MOST_ROUNDS):
        grown, gain = _grown(kernels, cloud)
        if len(grown.weight) == len(kernels.weight):
            break
        grown = _improved(grown, cloud, MOST_STEPS)[0]
        if len(images(grown, low, high).owner) > MOST_IMAGES:
            break
        kernels = grown
    return kernels, gain / worth.sum()


def folded(points: Any, low: Any, high: Any) -> Any:
    """`points` (..., coordinate), mirrored at the bounds until they lie within them."""
    for _ in range(FOLDS):
        points = 2 * points.clip(low, high) - points
    return points.clip(low, high)


def images(kernels: Kernels, low: np.ndarray, high: np.ndarray) -> Images:
    """The mirror images of `kernels` that reach within the bounds."""
    signs, shifts, masses = [], [], []
    spread = np.sqrt(np.diagonal(kernels.covariance, axis1=1, axis2=2))
    for a, b, loc, scale in zip(low, high, kernels.loc.T, spread.T, strict=True):
        if np.isfinite([a, b]).all():
            fold = np.arange(-FOLDS, FOLDS + 1)
            sign, shift = (-1.0) ** fold, fold * (b - a) + fold % 2 * (a + b)
        else:
            mirrors = [2 * end for end in (a, b) if np.isfinite(end)]
            sign, shift = np.array([1.0] + [-1.0] * len(mirrors)), np.array([0.0, *mirrors])
        centre, scale = sign * loc[:, None] + shift, scale[:, None]
        signs.append(sign)
        shifts.append(shift)
        masses.append(special.ndtr((b - centre) / scale) - special.ndtr((a - centre) / scale))
    choices = np.array(list(itertools.product(*(range(len(sign)) for sign in signs)))).T
    sign, shift, mass = (
        np.stack([a[..., choice] for a, choice in zip(each, choices, strict=True)], -1)
        for each in (signs, shifts, masses)
    )
    # The mass within each pair of bounds alone is an upper limit, whatever the correlation.
    owner, kept = np.nonzero((mass.min(-1) > FAINT_IMAGE) & (mass.prod(-1) > FAINT_IMAGE**1.5))
    return Images(owner, sign[kept], shift[kept])


def inverse_roots(covariance: np.ndarray) -> np.ndarray:
    """The lower triangular R with R covariance Rᵀ = 1."""
    return np.linalg.inv(np.linalg.cholesky(covariance))


def log_heights(weight: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """The log density of each kernel at its centre."""
    stretch = np.diagonal(roots, axis1=1, axis2=2) / np.sqrt(2 * np.pi)
    return np.log(weight) + np.log(stretch).sum(-1)


def log_density(kernels: Kernels, points: np.ndarray) -> np.ndarray:
    return _shares(kernels, points)[2]


def _shares(kernels: Kernels, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each kernel's share of each point, the offsets between them, and the log density."""
    roots = inverse_roots(kernels.covariance)
    offsets = points - kernels.loc[:, :, None]
    white = roots @ offsets
    logs = log_heights(kernels.weight, roots)[:, None] - np.einsum("kin,kin->kn", white, white) / 2
    top = logs.max(0)
    # Clipped, since arithmetic on numbers near underflow is slow.
    shares = np.exp(np.maximum(logs - top, -100))
    total = shares.sum(0)
    return shares / total, offsets, top + np.log(total)


def _step(kernels: Kernels, cloud: Cloud) -> tuple[Kernels, float]:
    """One step of EM, and the log likelihood before it."""
    mirrored = images(kernels, cloud.low, cloud.high)
    shares, offsets, level = _shares(mirrored.of(kernels), cloud.points)
    shares *= cloud.worth
    weighted = offsets * shares[:, None]
    # Offsets from an image are mirrored back into offsets from its kernel.
    sign, owns = mirrored.sign, mirrored.owner == np.arange(len(kernels.weight))[:, None]
    count, first = owns @ shares.sum(1), owns @ (sign * weighted.sum(2))
    second = np.tensordot(owns, sign[:, :, None] * sign[:, None] * (weighted @ offsets.mT), 1)

    move = first / count[:, None]
    covariance = second / count[:, None, None] - move[:, :, None] * move[:, None]
    # A kernel with hardly any draws keeps its shape.
    enough = count >= DRAWS_PER_DIMENSION * len(cloud.points)
    covariance = np.where(enough[:, None, None], covariance + cloud.floor, kernels.covariance)
    spread = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    narrowing = np.minimum(WIDEST * (cloud.high - cloud.low) / spread, 1)
    covariance *= narrowing[:, :, None] * narrowing[:, None]
    loc = np.clip(kernels.loc + move, cloud.low, cloud.high)
    return Kernels(count / count.sum(), loc, covariance), cloud.worth @ level


def _improved(kernels: Kernels, cloud: Cloud, steps: int) -> tuple[Kernels, float]:
    likelihood = -np.inf
    for _ in range(steps):
        last, (kernels, likelihood) = likelihood, _step(kernels, cloud)
        if likelihood - last < TOLERANCE * len(kernels.weight):
            break
    return kernels, likelihood


def _grown(kernels: Kernels, cloud: Cloud) -> tuple[Kernels, float]:
    """`kernels`, with those split that are better as two, and what all such splits would gain."""
    mirrored, dimension = images(kernels, cloud.low, cloud.high), len(cloud.points)
    owns = mirrored.owner == np.arange(len(kernels.weight))[:, None]
    membership = owns @ _shares(mirrored.of(kernels), cloud.points)[0]
    options = [Kernels(*(a[k : k + 1] for a in kernels)) for k in range(len(membership))]
    splits = [_split(one, cloud, share) for one, share in zip(options, membership, strict=True)]
    gains = np.array([gain for _, gain in splits])
    gains = np.where(gains > EVIDENCE * (dimension + 1) * (dimension + 2) / 2, gains, 0)
    for k in np.argsort(-gains)[: min(np.count_nonzero(gains), MOST_KERNELS - len(options))]:
        halves = splits[k][0]
        options[k] = halves._replace(weight=halves.weight * options[k].weight)
    return Kernels(*map(np.concatenate, zip(*options, strict=True))), gains.sum()


def _split(one: Kernels, cloud: Cloud, membership: np.ndarray) -> tuple[Kernels, float]:
    """The best two kernels for the draws of `one`, and their gain in log likelihood."""
    own = np.flatnonzero(membership > MEMBERSHIP)
    cloud = cloud._replace(points=cloud.points[:, own], worth=(cloud.worth * membership)[own])
    if cloud.worth.sum() < 2 * DRAWS_PER_DIMENSION * len(cloud.points):
        return one, 0.0
    one, before = _improved(one._replace(weight=np.ones(1)), cloud, 3)
    tried = [_improved(halves, cloud, SPLIT_STEPS // 3) for halves in _halves(cloud)]
    halves, after = _improved(max(tried, key=lambda each: each[1])[0], cloud, SPLIT_STEPS)
    return halves, after - before


def _halves(cloud: Cloud) -> list[Kernels]:
    """Pairs with the draws' mean and covariance: side by side, or narrow and wide."""
    weight, loc = np.full(2, 0.5), np.average(cloud.points, 1, cloud.worth)[None]
    covariance = (np.cov(cloud.points, aweights=cloud.worth, bias=True) + cloud.floor)[None]
    # Along each coordinate, and across it, so that units play no part.
    root, other = np.linalg.cholesky(covariance[0]), np.linalg.cholesky(covariance[0, ::-1, ::-1])
    found = [
        Kernels(weight, loc[[0, 0]], covariance * (1 + APART * np.reshape([-1, 1], (2, 1, 1))))
    ]
    for step in APART * np.concatenate([root.T, other.T[:, ::-1]]):
        apart = loc + np.outer([-1, 1], step)
        found.append(Kernels(weight, apart, covariance[[0, 0]] - np.outer(step, step)))
    return found
