"""Normal and Student densities over vectors, and their mixtures, as one list of components."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.special import gammaln
from numpyro.distributions import Distribution

from questjax.densities import structure
from questjax.densities.mixtures import is_stacked, weights_of
from questjax.runtime import loops, record, without_lapack

FAMILIES = dist.MultivariateNormal, dist.MultivariateStudentT, dist.LowRankMultivariateNormal
# Components in one round of the loop over them. More would only lengthen compilation.
GROUP = 5
# From this many degrees of freedom on, a difference of two log Γ has lost its digits in float32.
LARGE_FREEDOM = 60.0


@record
class Ellipses:
    """Component k is centre + factor · z, with z a standard normal or Student vector.

    Every array starts with the axes (component, *batch).
    """

    weight: Array
    centre: Array
    factor: Array  # lower triangular
    freedom: Array | None  # None for normals

    @property
    def log_determinant(self) -> Array:
        diagonal = [self.factor[..., i, i] for i in range(self.centre.shape[-1])]
        return functools.reduce(jnp.add, map(jnp.log, diagonal))

    @property
    def log_unit(self) -> Array:
        """The log volume of a typical component."""
        return loops.total(self.weight * self.log_determinant)

    def __call__(self, y: Array) -> Array:
        """The log density at `y`."""
        coordinates = list(loops.materialised(jnp.unstack(y, axis=-1)))

        def term(part: Any) -> tuple[Array, Array]:
            return part[0], _log_density(part, coordinates)

        zero = jnp.zeros(jnp.broadcast_shapes(y.shape[:-1], self.weight.shape[1:]), y.dtype)
        top, total = loops.sum_of_exponentials(term, self._whitening(), zero, None, GROUP)
        return top + jnp.log(total)

    def sums(self, y: list[Array], base: list[Array], used: Array) -> tuple[Array, Array]:
        """Σ w f and Σ √(f / det), over the first `used` densities f at `base + y`.

        Both are per volume of a typical component. Terms are taken relative to the highest peak,
        which saves the running maximum, so they are 0 where a float can't reach that far down.
        """
        parts = self._whitening()
        top = loops.reduce(jnp.maximum, parts[1])

        def add(sums: tuple[Array, Array], group: list[Any]) -> tuple[Array, Array]:
            mixed, roots = sums
            for part in group:
                root = loops.materialised(jnp.exp((_log_density(part, y, base) - top) / 2))
                mixed, roots = mixed + part[0] * root**2, roots + part[2] * root
            return mixed, roots

        zero = jnp.zeros(jnp.broadcast_shapes(y[0].shape, top.shape), y[0].dtype)
        mixed, roots = loops.in_groups(add, (zero, zero), parts, used, GROUP)
        log_highest = top + self.log_unit
        return mixed * jnp.exp(log_highest), roots * jnp.exp(log_highest / 2)

    def moments(self) -> tuple[Array, Array]:
        """The mean and the covariance; NaN or inf where they don't exist."""
        weight, spread = self.weight[..., None], _outer_sum(self.factor)
        mean = self.centre[0] + (weight * (self.centre - self.centre[0])).sum(0)
        spread_of_centres = _outer_sum((self.centre - mean)[..., None])
        if self.freedom is None:
            return mean, (weight[..., None] * (spread + spread_of_centres)).sum(0)
        spread *= (self.freedom / jnp.where(self.freedom > 2, self.freedom - 2, 1))[..., None, None]
        covariance = (weight[..., None] * (spread + spread_of_centres)).sum(0)
        least = jnp.where(self.weight > 0, self.freedom, jnp.inf).min(0)[..., None]
        mean = jnp.where(least > 1, mean, jnp.nan)
        return mean, jnp.where(least[..., None] > 2, covariance, jnp.inf)

    def _whitening(self) -> Any:
        """What each component's density needs, as whole groups and with no trailing axes."""
        d = self.centre.shape[-1]
        peak = log_peak(self.freedom, d) - self.log_determinant
        peak = jnp.where(self.weight > 0, peak, -jnp.inf)
        rows = [[self.factor[..., i, j] for j in range(i)] for i in range(d)]
        scales = [1 / self.factor[..., i, i] for i in range(d)]
        centre = list(jnp.unstack(self.centre, axis=-1))
        spare = -len(peak) % min(GROUP, len(peak))

        def pad(array: Array, **how: Any) -> Array:
            return jnp.pad(array, [(0, spare)] + [(0, 0)] * (array.ndim - 1), **how)

        tightness = jnp.exp((self.log_unit - self.log_determinant) / 2)
        rest = jax.tree.map(
            lambda a: pad(a, mode="edge"), (tightness, centre, rows, scales, self.freedom)
        )
        return pad(self.weight), pad(peak, constant_values=-jnp.inf), *rest


def count(p: Distribution, length: Callable[[int], int] = int) -> int:
    """The number of components of `p`, or 0 if they are not all elliptical.

    Each axis of components counts as `length` of its own.
    """
    p = structure.unwrapped(p)
    if is_stacked(p):
        each = p.component_distribution
        return count(each, length) * length(each.batch_shape[-1])
    if structure.behaves_as(p, dist.Independent) and len(p.event_shape) == 1:
        return int(structure.behaves_as(structure.unwrapped(p.base_dist), dist.Normal))
    return int(structure.behaves_as(p, *FAMILIES))


def ellipses(p: Distribution, batch: structure.Shape, dtype: Any) -> Ellipses:
    """The components of a `p` that has a `count`, over a `batch` that its own broadcasts to."""
    p, (d,) = structure.unwrapped(p), p.event_shape
    if is_stacked(p):
        each = p.component_distribution
        inner = ellipses(each, (*batch, structure.batch_shape(each)[-1]), dtype)
        weight = inner.weight * jnp.asarray(weights_of(p), dtype)

        def flatten(array: Array) -> Array:
            return jnp.moveaxis(array, 1 + len(batch), 0).reshape(-1, *batch, *array.shape[rank:])

        rank = 2 + len(batch)
        return jax.tree.map(flatten, Ellipses(weight, inner.centre, inner.factor, inner.freedom))
    if isinstance(p, dist.Independent):
        normal = structure.unwrapped(p.base_dist)
        centre, factor = normal.loc, jnp.asarray(normal.scale)[..., None] * jnp.eye(d, dtype=dtype)
    else:
        centre, factor = p.loc, without_lapack(lambda: p.scale_tril)

    def whole(value: Any, *event: int) -> Array:
        return jnp.broadcast_to(value, (1, *batch, *event)).astype(dtype)

    freedom = whole(p.df) if isinstance(p, dist.MultivariateStudentT) else None
    return Ellipses(whole(1), whole(centre, d), whole(factor, d, d), freedom)


def _log_density(part: Any, y: list[Array], base: list[Array] | None = None) -> Array:
    """A component's log density, with z = factor⁻¹ (y − centre) by forward substitution."""
    _, peak, _, centre, rows, scales, freedom = part
    z: list[Array] = []
    for i, (row, scale) in enumerate(zip(rows, scales, strict=True)):
        rest = y[i] - (centre[i] if base is None else centre[i] - base[i])
        z.append((rest - sum(a * b for a, b in zip(row, z, strict=True))) * scale)
    return peak - _fall(sum(a * a for a in z), freedom, len(z))


def _fall(square: Any, freedom: Array | None, d: int) -> Array:
    """How far the log density of the standard vector is below its peak, at this squared radius."""
    return (square if freedom is None else (freedom + d) * jnp.log1p(square / freedom)) / 2


def log_prob(p: Distribution, y: Array) -> Array:
    """`p.log_prob(y)` of a normal or Student vector of any length, without LAPACK's solves."""
    factor, (d,) = jnp.asarray(p.scale_tril) * 1.0, p.event_shape
    diagonal = jnp.diagonal(factor, 0, -2, -1)

    def substitute(i: Array, inverse: Array) -> Array:
        rest = (jnp.arange(d) == i) - (factor[..., i, :, None] * inverse).sum(-2)
        return inverse.at[..., i, :].set(rest / diagonal[..., i, None])

    inverse = lax.fori_loop(0, d, substitute, jnp.zeros_like(factor))
    square = (jnp.einsum("...ij,...j->...i", inverse, y - p.loc, precision="highest") ** 2).sum(-1)
    freedom = p.df if isinstance(p, dist.MultivariateStudentT) else None
    return log_peak(freedom, d) - jnp.log(diagonal).sum(-1) - _fall(square, freedom, d)


def log_peak(freedom: Array | None, d: int) -> Array | float:
    """The log density of the standard vector at zero."""
    normal = -d / 2 * math.log(2 * math.pi)
    if freedom is None:
        return normal
    # By Γ(x + 1) = x Γ(x), each two dimensions add a factor. An odd one is left to log Γ.
    pairs = sum(jnp.log1p(k / freedom) for k in range(d % 2, d - 1, 2))
    if d % 2 == 0:
        return normal + pairs
    half = jnp.minimum(freedom, LARGE_FREEDOM) / 2
    exact = gammaln(half + 0.5) - gammaln(half) - jnp.log(half) / 2
    return normal + pairs + jnp.where(freedom < LARGE_FREEDOM, exact, -1 / (4 * freedom))


def _outer_sum(matrix: Array) -> Array:
    """matrix · matrixᵀ, in full precision on any device."""
    return (matrix[..., :, None, :] * matrix[..., None, :, :]).sum(-1)
