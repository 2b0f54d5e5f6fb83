"""Locations that float32 can't hold, such as epoch seconds: taken from a centre before the cast.

This is NumPy's work, on float64 values that JAX has not yet seen.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution, transforms

from questjax.densities import mixtures, structure
from questjax.densities.arguments import FAR, is_host_double
from questjax.densities.atoms import WithAtoms
from questjax.densities.evaluation import LOCATION_SCALE
from questjax.densities.gaussian_mixture import GaussianMixture
from questjax.densities.grid import GridDensity
from questjax.densities.precise import TRUNCATED
from questjax.densities.structure import behaves_as
from questjax.runtime import if_known

# The families that a shift leaves in their family, and the fields that it moves. Those of the first
# two end in an axis of components.
LISTED = GaussianMixture, WithAtoms
SHIFTABLE = (
    *(*LISTED, *LOCATION_SCALE, *TRUNCATED, *structure.WRAPPERS, GridDensity),
    *(dist.Delta, dist.Levy, dist.Uniform, dist.Independent, dist.MixtureGeneral, mixtures.Mixture),
    *(dist.MultivariateNormal, dist.MultivariateStudentT, dist.LowRankMultivariateNormal),
)
LOCATIONS = "loc", "origin", "v", "low", "high", "positions"
INNER = "base_dist", "continuous", "_component_distributions", *structure.STACKED
# A location that would still be rounded by this share of its width is refused.
LARGEST_ROUNDING = 0.02


def centred(
    p: Distribution, other: Distribution | None = None, *, y: Any = None
) -> tuple[Distribution, Any, np.ndarray | None]:
    """`p` and `other`, both moved by one centre for each row, and that centre, or None.

    `y` is an outcome that the caller will move too.
    """
    both = [p] if other is None else [p, other]
    if not _are_far(both, y):
        return p, other, None
    centre = _place(p) if all(map(_is_shiftable, both)) else None
    p, *rest = (checked(q if centre is None else shifted(q, centre)) for q in both)
    return p, rest[0] if rest else None, centre


def of(densities: Sequence[Distribution]) -> np.ndarray | None:
    """One centre for all rows of all `densities`, if they need it and can be moved."""
    if not (_are_far(densities) and all(map(_is_shiftable, densities))):
        return None
    place, event = _place(densities[0]), densities[0].event_shape
    return None if place is None else place[(0,) * max(place.ndim - len(event), 0)]


def checked(p: Distribution) -> Distribution:
    for part in structure.parts(p):
        for location, width in _with_widths(part):
            rounding = np.abs(location - location.astype("float32"))
            if np.any((rounding > LARGEST_ROUNDING * width) & (width > 0)):
                raise ValueError(
                    f"{type(part).__name__} lies too far from zero for its width in float32: "
                    "subtract an offset, or turn on jax_enable_x64"
                )
    return p


def restored(positions: Any, centre: np.ndarray | None, further_axes: int = 0) -> Any:
    """`positions` plus `centre`. They stay on the host in float64, unless they are traced."""
    if centre is None or not np.size(positions):
        return positions
    centre = np.reshape(centre, centre.shape + (1,) * further_axes)
    found = if_known(positions, lambda known: np.asarray(known + centre))
    return positions + centre if found is None else found


def shifted(p: Distribution, centre: np.ndarray) -> Distribution:
    """The law of y − `centre`, whose shape broadcasts against p's own."""
    if last := _affine(p):
        moved = transforms.AffineTransform(restored(last.loc, -centre), last.scale, last.domain)
        return structure.replace(p, transforms=[*p.transforms[:-1], moved])
    own, inner = vars(p), centre
    if mixtures.is_stacked(p) and centre.ndim > len(p.event_shape):
        inner = np.expand_dims(centre, -1 - len(p.event_shape))
    further = int(isinstance(p, LISTED))
    changes = {k: restored(own[k], -centre, further) for k in LOCATIONS if k in own}
    for name in own.keys() & INNER:
        each = structure.is_distribution
        changes[name] = jax.tree.map(lambda q: shifted(q, inner), own[name], is_leaf=each)
    if "_support" in own:
        changes["_support"] = jax.tree.map(lambda end: restored(end, -centre), p._support)
    return structure.replace(p, **changes)


def _affine(p: Distribution) -> Any:
    """The last transform of `p`, if that is affine."""
    last = behaves_as(p, dist.TransformedDistribution) and p.transforms[-1]
    return last if type(last) is transforms.AffineTransform else None


def _inner(p: Distribution) -> list[Distribution]:
    return jax.tree.leaves([vars(p).get(name) for name in INNER], structure.is_distribution)


def _is_shiftable(p: Distribution) -> bool:
    return bool(_affine(p)) or (behaves_as(p, *SHIFTABLE) and all(map(_is_shiftable, _inner(p))))


def _place(p: Distribution) -> np.ndarray | None:
    """A place near the mass of `p`, of a shape that broadcasts against its own."""
    if not _affine(p) and (inner := _inner(p)):
        place, axis = _place(inner[0]), -1 - len(p.event_shape)
        has_axis = mixtures.is_stacked(p) and place is not None and place.ndim >= -axis
        return np.take(place, 0, axis) if has_axis else place  # type: ignore[arg-type]
    own = vars(_affine(p) or p)
    place = if_known(next(own[k] for k in LOCATIONS if k in own), lambda a: np.asarray(a, float))
    return np.asarray(place[..., 0]) if isinstance(p, LISTED) and place is not None else place


def _are_far(densities: Sequence[Distribution], y: Any = None) -> bool:
    """Whether a location lies so many widths from zero that a cast would show."""
    if jax.enable_x64.value:
        return False
    for p in densities:
        for part in structure.parts(p):
            for location, width in _with_widths(part, any_type=is_host_double(y)):
                # Members may differ by far less than their widths.
                if isinstance(p, mixtures.Mixture) and location.ndim > len(p.event_shape):
                    axis = -1 - len(p.event_shape) - isinstance(part, LISTED)
                    spread = location.std(max(axis, -location.ndim), keepdims=True)
                    width = np.where(
                        spread > 1e-12 * abs(location), np.minimum(spread, width), width
                    )
                if np.any((np.abs(location) > FAR * width) & (width > 0)):
                    return True
    return False


def _with_widths(part: Distribution, any_type: bool = False) -> Iterator[tuple[Any, Any]]:
    """The locations of `part` itself that are still float64, each with the width beside it."""
    own = vars(_affine(part) or part)
    for place, other, width in (
        ("loc", "scale", lambda _, scale: np.abs(scale)),
        ("loc", "scale_tril", lambda _, factor: factor.diagonal(0, -2, -1)),
        ("origin", "offsets", lambda _, offsets: offsets[..., -1] - offsets[..., 0]),
        ("low", "high", lambda low, high: high - low),
        ("high", "low", lambda high, low: high - low),
    ):
        pair = own.get(place), own.get(other)
        # A grid's origin is a float32, but it stands for more digits together with the offsets.
        is_precise = any_type or place == "origin" or is_host_double(pair[0])
        if is_precise and all(a is not None for a in pair) and not structure.is_discrete(part):
            known = if_known(pair, lambda pair: (np.asarray(pair[0], float), np.asarray(pair[1])))
            yield from [(known[0], width(*known))] if known else []
