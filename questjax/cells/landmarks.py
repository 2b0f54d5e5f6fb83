"""Where a one-dimensional density has its mass: one rule for each kind of density."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution

from questjax.densities import structure
from questjax.densities.evaluation import LOCATION_SCALE
from questjax.densities.gaussian_mixture import GaussianMixture
from questjax.densities.grid import GridDensity
from questjax.densities.mixtures import Mixture, is_listed, is_stacked
from questjax.densities.precise import OWN_ZERO, TRUNCATED
from questjax.runtime import as_float

# With this many draws, a peak that holds 1 % of the mass gets a landmark of its own.
DRAWS = 2048
# Drawing and sorting those takes far longer than the cells, so these are tried first.
FIRST_DRAWS = 128
# None of NumPyro's own families hides a peak away from its bulk and its bounds.
FEW_DRAWS = 16
DRAWS_PER_LANDMARK = 8

# Families with no second peak away from their bounds, and a mean and variance that say where.
WITH_MOMENTS = (
    dist.BernoulliLogits,
    dist.BernoulliProbs,
    dist.Beta,
    dist.BetaBinomial,
    dist.BinomialLogits,
    dist.BinomialProbs,
    dist.DiscreteUniform,
    dist.Exponential,
    dist.Gamma,
    dist.GammaPoisson,
    dist.GeometricLogits,
    dist.GeometricProbs,
    dist.HalfNormal,
    dist.NegativeBinomialLogits,
    dist.Poisson,
    dist.Uniform,
)
RESTRICTED = (*TRUNCATED, *OWN_ZERO)
# All that `_by_family` knows.
KNOWN = (
    *(*LOCATION_SCALE, *WITH_MOMENTS, *RESTRICTED, GaussianMixture, GridDensity, Mixture),
    *(dist.MixtureSameFamily, dist.FoldedDistribution, dist.TransformedDistribution),
)


class Landmarks(NamedTuple):
    """Places that the engine must not step over, on the last axis of each array.

    It looks at each of `positions` in steps no longer than that landmark's entry in `widths`,
    and stops at each of `edges`, where the density may jump or have a pole.
    """

    positions: Array
    widths: Array
    edges: Array | None = None


@functools.singledispatch
def landmarks(p: Distribution) -> Landmarks:
    """Where `p` has its mass. The bounds of its support need not be listed.

    A class without a rule gets landmarks from draws. To spare it those, or to show the engine
    a peak too light to be drawn, register a rule with `landmarks.register`:

    >>> class Spike(dist.Laplace): ...
    >>> @landmarks.register(Spike)
    ... def _(p):
    ...     return Landmarks(p.loc[..., None], p.scale[..., None])
    """
    return _by_family(p, DRAWS)


def _by_family(p: Distribution, draws: int) -> Landmarks:
    if is_stacked(p):
        each = with_bounds(p.component_distribution, draws)
        return jax.tree.map(lambda a: a.reshape(*a.shape[:-2], -1) if a.ndim > 1 else a, each)
    if is_listed(p):
        parts = [with_bounds(part, draws) for part in p.component_distributions]
        return Landmarks(*map(_joined, zip(*parts, strict=True)))
    if structure.behaves_as(p, *LOCATION_SCALE):
        return _single(p.loc, p.scale)
    if structure.behaves_as(p, *WITH_MOMENTS):
        return _single(p.mean, jnp.sqrt(p.variance))
    if structure.behaves_as(p, dist.CategoricalLogits, dist.CategoricalProbs):
        return _single(0, 1)
    if structure.behaves_as(p, dist.HalfCauchy):
        return _single(0, p.scale)
    if structure.behaves_as(p, dist.TruncatedPolyaGamma):  # Its draws come in the wrong shape.
        return _single(0.25, 0.2)
    if structure.behaves_as(p, dist.Levy):
        return _single(p.loc + p.scale / 3, p.scale / 4)
    if structure.behaves_as(p, GaussianMixture):
        return Landmarks(p.loc, p.scale)
    if structure.behaves_as(p, GridDensity):
        return _single(p.mean, jnp.sqrt(p.variance))._replace(edges=p.grid)
    if structure.behaves_as(p, *RESTRICTED):
        return with_bounds(p.base_dist, draws)
    if structure.behaves_as(p, dist.FoldedDistribution):
        base = with_bounds(p.base_dist, draws)
        return jax.tree.map(jnp.abs, base)
    if structure.behaves_as(p, dist.TransformedDistribution):
        return functools.reduce(_transformed, p.transforms, with_bounds(p.base_dist, draws))
    return _drawn(p, FEW_DRAWS if _is_numpyros(p) else draws)


def rules(p: Distribution) -> tuple[Any, ...]:
    """The rule of each part of `p`. A program is good only for as long as these stay the same."""
    return tuple(landmarks.dispatch(type(part)) for part in structure.parts(p))


def may_be_drawn(p: Distribution) -> bool:
    """Whether the peaks of some part of `p` are known only from its draws."""
    return not all(
        _has_rule(part) or _is_numpyros(part) or structure.behaves_as(part, *KNOWN)
        for part in structure.parts(p)
    )


def _is_numpyros(p: Distribution) -> bool:
    return structure.is_numpyros(p) and structure.behaves_as(p, type(p))


def _has_rule(p: Distribution) -> bool:
    return landmarks.dispatch(type(p)) is not landmarks.dispatch(object)


def with_bounds(p: Distribution, draws: int) -> Landmarks:
    """The landmarks of `p`, with the bounds of its support among the edges.

    A user's class that has no rule gets them from this many `draws`.
    """
    p = structure.unwrapped(p)
    positions, widths, edges = Landmarks(*landmarks(p)) if _has_rule(p) else _by_family(p, draws)
    positions, widths = jnp.broadcast_arrays(as_float(positions), as_float(widths))
    bounds = [getattr(p.support, name, None) for name in ("lower_bound", "upper_bound")]
    if isinstance(p, Mixture):
        bounds = []
    ends = [as_float(bound)[..., None] for bound in bounds if bound is not None]
    return Landmarks(positions, widths, _joined([edges, *ends]))


def _single(position: Any, width: Any) -> Landmarks:
    return Landmarks(as_float(position)[..., None], as_float(width)[..., None])


def _joined(arrays: Sequence[Array | None]) -> Any:
    given = [as_float(a) for a in arrays if a is not None]
    if not given:
        return None
    rows = jnp.broadcast_shapes(*(a.shape[:-1] for a in given))
    return jnp.concatenate([jnp.broadcast_to(a, (*rows, a.shape[-1])) for a in given], -1)


def _transformed(base: Landmarks, transform: Any) -> Landmarks:
    rank = max(map(jnp.ndim, jax.tree.leaves(transform)), default=0)

    def image(x: Array) -> Array:
        x = x.reshape((1,) * (rank + 1 - x.ndim) + x.shape)
        return jnp.moveaxis(transform(jnp.moveaxis(x, -1, 0)), 0, -1)

    centres = image(base.positions)
    sides = (jnp.abs(image(base.positions + sign * base.widths) - centres) for sign in (-1, 1))
    # A transform may give the whole line an end, as the exponential does at zero.
    ends = [getattr(transform.codomain, name, None) for name in ("lower_bound", "upper_bound")]
    edges = [None if base.edges is None else image(base.edges)]
    edges += [as_float(end)[..., None] for end in ends if end is not None]
    return Landmarks(centres, jnp.fmin(*sides), _joined(edges))


def _drawn(p: Distribution, count: int) -> Landmarks:
    try:
        draws = p.sample(jax.random.key(0), (count,))
    except NotImplementedError:
        raise ValueError(
            f"{type(p).__name__} has no `sample`, so its mass can't be found: "
            "add one, or register a rule with questjax.landmarks.register"
        ) from None
    ordered = jnp.sort(jnp.moveaxis(as_float(jax.lax.stop_gradient(draws)), 0, -1))
    groups = ordered.reshape(*ordered.shape[:-1], -1, DRAWS_PER_LANDMARK)
    # The closest draws of a group lie on its narrowest peak. Their gap is far less than the
    # peak's width; times the size of the sample it would be about that width.
    gaps = groups[..., 3:] - groups[..., :-3]
    closest = gaps.argmin(-1, keepdims=True)
    positions = jnp.take_along_axis(groups, closest + 1, -1)[..., 0]
    return Landmarks(positions, DRAWS_PER_LANDMARK * gaps.min(-1))
