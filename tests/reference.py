"""Slow float64 answers from SciPy, which share no code with questjax."""

import warnings

import numpy as np
from scipy import integrate, stats


class Reference:
    """A mixture of frozen SciPy distributions, as narrow slices sorted from the densest."""

    def __init__(self, *parts, weights=None):
        self.parts = parts
        self.weights = np.full(len(parts), 1 / len(parts)) if weights is None else np.array(weights)
        tail = stats.logistic.cdf(np.linspace(-27, 0, 3000))
        with warnings.catch_warnings(action="ignore"):  # A quantile need not be exact to be a cut.
            cuts = np.ravel([[part.ppf(tail), part.isf(tail)] for part in parts])
        digits, exponents = np.frexp(cuts[np.isfinite(cuts)])
        self.cuts = np.unique(np.ldexp(np.round(digits * 2**36) / 2**36, exponents))
        left, right = self._mix("cdf", self.cuts), self._mix("sf", self.cuts)
        masses = np.where(left[1:] < 0.5, np.diff(left), -np.diff(right))
        widths = np.diff(self.cuts)
        order = np.argsort(-masses / widths)
        self.volumes = np.r_[0, np.cumsum(widths[order])]
        self.alphas = np.r_[np.cumsum(masses[order][::-1])[::-1], 0]

    @classmethod
    def of_normals(cls, weights, loc, scale):
        parts = [stats.norm(float(m), float(s)) for m, s in zip(loc, scale, strict=True)]
        return cls(*parts, weights=np.array(weights, float) / np.sum(weights, dtype=float))

    def _mix(self, method, y):
        return sum(w * getattr(p, method)(y) for w, p in zip(self.weights, self.parts, strict=True))

    def pdf(self, y):
        return self._mix("pdf", y)

    def cdf(self, y):
        return self._mix("cdf", y)

    def volume(self, alpha):
        return np.interp(-np.asarray(alpha, float), -self.alphas, self.volumes)

    def integrated(self, trim=0.0):
        alphas = np.r_[self.alphas[self.alphas > trim], trim][::-1]
        return np.trapezoid(self.volume(alphas), alphas)


def divergence_share(name, p, q, widths):
    """D / M between two densities on cells, from the definition of each divergence."""
    middle = (p + q) / 2 + 1e-300
    terms = {
        "tv": np.abs(p - q) / 2,
        "hellinger": (np.sqrt(p) - np.sqrt(q)) ** 2 / 2,
        "triangular": (p - q) ** 2 / middle / 4,
        "jensen_shannon": sum(d * np.log2(d / middle + 1e-300) for d in (p, q)) / 2,
    }
    return terms[name] @ widths


def _on_common_cells(*pair):
    """The widths of fine cells, and each density's mean and level in them."""
    cuts = np.unique(np.concatenate([d.cuts for d in pair]))
    kept = np.arange(0, len(cuts) - 1, len(cuts) / 100_000)
    cuts = np.unique(np.interp(kept, np.arange(len(cuts)), cuts))
    widths = np.diff(cuts)
    densities = [np.maximum(np.diff(d.cdf(cuts)), 0) / widths for d in pair]
    levels = []
    for density in densities:
        order = np.argsort(density)
        levels.append(np.cumsum((density * widths)[order])[np.argsort(order)])
    return widths, densities, levels


def total(truth, predictive, alphas, divergence="tv", cap=1e3):
    """The paper's total uncertainty, by conditioning each density on its region."""
    widths, densities, levels = _on_common_cells(truth, predictive)
    penalties = []
    for alpha in np.atleast_1d(alphas):
        kept = [np.where(level > alpha, d, 0) for level, d in zip(levels, densities, strict=True)]
        share = divergence_share(divergence, *(d / (d @ widths) for d in kept), widths)
        penalties.append(1 / max(1 - share, 1 / cap))
    return truth.volume(alphas) * np.reshape(penalties, np.shape(alphas))


def integrated_total(truth, predictive, cap=1e3):
    """For total variation, where 1 − D is the mass of min(p, q) inside both regions."""
    widths, densities, levels = _on_common_cells(truth, predictive)
    both = np.minimum(*levels)
    order = np.argsort(both)
    shared = np.cumsum((np.minimum(*densities) * widths)[order][::-1])[::-1]
    alphas = (np.arange(50_000) + 0.5) / 50_000
    agreement = np.interp(alphas, both[order], shared, right=0) / (1 - alphas)
    return np.mean(truth.volume(alphas) / np.clip(agreement, 1 / cap, 1))


def without_truth(laws, weights=None, alpha=0.1):
    """The local and integrated totals of members: mean volume over mean agreement."""
    predictive, alphas = (
        Reference(*laws, weights=weights),
        np.r_[alpha, np.arange(0.5, 1000) / 1000],
    )
    members, agreements = list(map(Reference, laws)), []
    for member in members:
        widths, densities, levels = _on_common_cells(member, predictive)
        order = np.argsort(both := np.minimum(*levels))
        shared = np.cumsum((np.minimum(*densities) * widths)[order][::-1])[::-1]
        agreements.append(np.interp(alphas, both[order], shared, right=0) / (1 - alphas))
    volume = predictive.weights @ [member.volume(alphas) for member in members]
    area = predictive.weights @ [member.integrated() for member in members]
    agreement = predictive.weights @ agreements
    return volume[0] / agreement[0], area / np.average(agreement[1:], weights=volume[1:])


def without_truth_of_masses(masses, alpha=0.1):
    """The same for equally weighted masses (member, value), of which none tie."""
    alphas = np.r_[alpha, np.arange(0.5, 2000) / 2000][:, None]

    def regions(mass):
        kept = mass * ((mass > mass[:, None]) @ mass < 1 - alphas)
        return kept / kept.sum(-1, keepdims=True)

    q, each = regions(masses.mean(0)), list(map(regions, masses))
    volume = np.mean([(p > 0).sum(-1) for p in each], 0)
    agreement = np.mean([np.minimum(p, q).sum(-1) for p in each], 0)
    mean = np.average(agreement[1:], weights=volume[1:])
    return volume[0] / agreement[0], volume[1:].mean() / mean


def integrated_of_masses(p, q, cap=1e3):
    """The integrated total of two discrete distributions, summed over its steps."""
    masses = np.array([p, q])
    leaves = 1 - np.array([(m > m[:, None]) @ m for m in masses])
    edges = np.unique(np.r_[0, leaves.ravel()].clip(0))
    kept = masses * (leaves >= edges[1:, None, None])
    overlap = (kept / kept.sum(-1, keepdims=True)).min(1).sum(-1)
    return np.diff(edges) @ ((kept[:, 0] > 0).sum(-1) / np.maximum(overlap, 1 / cap))


def entropy(p, q=None):
    """−∫ p log q."""
    y = np.unique(np.r_[p.cuts, (q or p).cuts])
    y = y[(y >= p.cuts[0]) & (y <= p.cuts[-1])]
    return -integrate.trapezoid(p.pdf(y) * np.log((q or p).pdf(y) + 1e-300), y)


def kernel_volumes(points, alpha, weights=None):
    """V_α and IV of SciPy's kernel estimate over `points` of shape (member, coordinate)."""
    kernel = stats.gaussian_kde(points.T, weights=weights)
    root = np.linalg.cholesky(kernel.covariance)
    white = np.linalg.solve(root, points.T)
    count = {1: 20_000, 2: 300, 3: 70}[len(white)]
    axes = [np.linspace(w.min() - 5, w.max() + 5, count) for w in white]
    cell = np.prod([a[1] - a[0] for a in axes]) * np.linalg.det(root)
    masses = np.sort(kernel(root @ np.reshape(np.meshgrid(*axes), (len(axes), -1))))[::-1] * cell
    volumes = cell * np.arange(1, len(masses) + 1)
    return np.interp(1 - alpha, np.cumsum(masses), volumes), masses @ (volumes - cell / 2)


def without_truth_on_grid(masses, cell):
    """The mean IV and the integrated total, from the masses (member, cell) of a fine grid."""

    def levels(mass):
        order = np.argsort(mass)
        return (np.cumsum(mass[order]) - mass[order] / 2)[np.argsort(order)]

    q, alphas, volume, agreement = masses.mean(0), np.arange(0.5, 20_000) / 20_000, 0, 0
    for p in masses:
        order = np.argsort(both := np.minimum(levels(p), levels(q)))
        least = np.minimum(p, q)[order]
        shared = np.interp(alphas, both[order], np.cumsum(least[::-1])[::-1] - least / 2, right=0)
        agreement += shared / (1 - alphas) / len(masses)
        counts = np.arange(len(p), 0, -1) - 0.5
        volume += np.interp(alphas, np.sort(levels(p)), cell * counts) / len(masses)
    return volume.mean(), volume.mean() / np.average(agreement, weights=volume)
