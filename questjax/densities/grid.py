"""A density given by its values on a grid."""

from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from questjax.densities.arguments import common_shape, require
from questjax.densities.ordered import Ordered
from questjax.runtime import as_float, if_known, interpreted, lenient

Grid = TypeVar("Grid", bound="GridDensity")


class GridDensity(Ordered):
    """The density that is linear between the nodes of `grid`, and zero beyond its ends.

    Nodes lie on the last axis, ascending or descending, and a repeated node makes a jump.
    `density` need not be normalised. Either argument may have batch axes.

    >>> round(float(GridDensity([0, 1], [7, 0]).mean), 4)
    0.3333
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "origin": constraints.real,
        "offsets": constraints.real_vector,
        "density": constraints.independent(constraints.nonnegative, 1),
    }

    def __init__(self, grid: ArrayLike, density: ArrayLike) -> None:
        if np.shape(grid)[-1:] != np.shape(density)[-1:] or np.shape(grid)[-1:] < (2,):
            raise ValueError(
                "grid and density need the same last axis, of at least two nodes; "
                f"their shapes are {np.shape(grid)} and {np.shape(density)}"
            )
        shape = common_shape(grid=np.shape(grid), density=np.shape(density))
        require(grid, np.isfinite, "grid must be finite")
        require(grid, _is_monotone, "grid must ascend or descend, and span some distance")
        require(density, lambda d: np.isfinite(d) & (d >= 0), "density must be finite and >= 0")
        require(density, lambda d: d.max(-1) > 0, "density must not be zero everywhere")
        # Scaled before the cast, since a likelihood on the host may lie beyond float32's range.
        values = if_known(density, lambda d: d / np.max(d, -1, keepdims=True), density)
        self.origin, offsets = centred(grid)
        self.offsets, self.density = _ascending(offsets, as_float(values))
        super().__init__(batch_shape=shape[:-1], validate_args=False)

    @property
    @lenient
    def grid(self) -> Array:
        """The nodes, ascending."""
        return self.origin[..., None] + self.offsets

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        return constraints.interval(*_ends(self.origin, self.offsets))

    @lenient
    def log_prob(self, value: ArrayLike) -> Array:
        return self.log_prob_from_origin(jnp.asarray(value) - self.origin)

    @lenient
    def log_prob_from_origin(self, offset: Array) -> Array:
        """The log density at `origin + offset`, without the rounding of that sum."""
        linear = jnp.vectorize(
            lambda y, nodes, values: jnp.interp(y, nodes, values, left=0, right=0),
            signature="(),(n),(n)->()",
        )
        density = linear(offset, self.offsets, self.density)
        return jnp.where(density == 0, -jnp.inf, jnp.log(jnp.where(density == 0, 1, density)))

    @lenient
    def cdf(self, value: ArrayLike) -> Array:
        widths, start = jnp.diff(self.offsets), self.density[..., :-1]
        passed = (jnp.asarray(value) - self.origin)[..., None] - self.offsets[..., :-1]
        share = jnp.clip(passed / jnp.where(widths > 0, widths, 1), 0, 1)
        return (widths * share * (start + share * jnp.diff(self.density) / 2)).sum(-1).clip(0, 1)

    @lenient
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        def invert(share: Array, nodes: Array, values: Array) -> Array:
            masses = jnp.diff(nodes) * (values[:-1] + values[1:]) / 2
            ends = jnp.cumsum(masses)
            cell = jnp.minimum(jnp.searchsorted(ends, share * ends[-1], "right"), len(ends) - 1)
            rest = jnp.clip(1 - (ends[cell] - share * ends[-1]) / masses[cell], 1e-12, 1)
            a, b = values[cell], values[cell + 1]
            along = rest * (a + b) / (a + jnp.sqrt((1 - rest) * a**2 + rest * b**2))
            return nodes[cell] + along * (nodes[cell + 1] - nodes[cell])

        shares = jax.random.uniform(key, sample_shape + self.density.shape[:-1], self.density.dtype)
        draw = jnp.vectorize(invert, signature="(),(n),(n)->()")
        return self.origin + draw(shares, self.offsets, self.density)

    @lenient
    def _moment(self, centre: Array, power: int) -> Array:
        y, p = self.offsets - centre[..., None], self.density
        middle = ((y[..., :-1] + y[..., 1:]) / 2) ** power * (p[..., :-1] + p[..., 1:]) / 2
        # Simpson's rule, which is exact for these cubics.
        return (jnp.trapezoid(y**power * p, y) + 2 * (jnp.diff(y) * middle).sum(-1)) / 3

    @property
    def mean(self) -> Array:
        return self.origin + self._moment(jnp.zeros_like(self.origin), 1)

    @property
    def variance(self) -> Array:
        return self._moment(self._moment(jnp.zeros_like(self.origin), 1), 2)


def fill(p: Grid, origin: Any, offsets: Any, density: Any) -> Grid:
    """`p` with ascending nodes and normalised heights, which need no more work."""
    p.origin, p.offsets, p.density = origin, offsets, density
    Distribution.__init__(p, batch_shape=origin.shape, validate_args=False)
    return p


def _is_monotone(grid: np.ndarray) -> Any:
    steps = np.diff(grid.astype(float))
    return (steps >= 0).all(-1) ^ (steps <= 0).all(-1)


def centred(grid: ArrayLike) -> tuple[Array, Array]:
    """The place nearest to zero and the offsets from it, taken before a cast can lose them."""

    def on_host(nodes: Any) -> tuple[Any, Any]:
        origin = np.clip(0.0, np.min(nodes, -1), np.max(nodes, -1))
        origin = origin.astype(jax.dtypes.canonicalize_dtype(origin.dtype))
        return origin, nodes - origin[..., None]

    origin, offsets = if_known(grid, on_host, (np.zeros(np.shape(grid)[:-1], "float32"), grid))
    return as_float(origin), as_float(offsets)


@interpreted()
def _ends(origin: Array, offsets: Array) -> tuple[Array, Array]:
    return origin + offsets[..., 0], origin + offsets[..., -1]


@interpreted()
def _ascending(offsets: Array, values: Array) -> tuple[Array, Array]:
    """The nodes in order, and the normalised values; NaN if the nodes have no order."""
    descends, values = offsets[..., :1] > offsets[..., -1:], values / abs(values).max(-1)[..., None]
    offsets = jnp.where(descends, offsets[..., ::-1], offsets)
    values = jnp.where(descends, values[..., ::-1], values)
    mass = jnp.where((jnp.diff(offsets) >= 0).all(-1), abs(jnp.trapezoid(values, offsets)), jnp.nan)
    return offsets, values / mass[..., None]
