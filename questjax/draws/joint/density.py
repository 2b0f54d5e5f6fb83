"""A density in two or three dimensions, estimated from draws."""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from questjax.densities.arguments import common_shape
from questjax.densities.ordered import Ordered
from questjax.draws import containers, inputs
from questjax.draws.containers import Axis
from questjax.draws.inputs import Bounds
from questjax.draws.joint import cleaning, kernels, matching
from questjax.draws.joint.kernels import MOST_IMAGES
from questjax.runtime import as_float, if_known, no_derivative, stage

# Kernels are evaluated in blocks of this many, and empty blocks are skipped.
BLOCK = 8
# Missing this much log likelihood per draw makes regions too large by about the same share.
MISFIT = 0.05
# A log density so low stands for zero, and unlike −inf it has a derivative.
NOTHING = -1e30


class Fit(NamedTuple):
    """The kernels and their mirror images, padded to a fixed number, and the match of the mass."""

    loc: Any
    inverse_root: Any  # of the covariance, lower triangular
    log_height: Any  # NOTHING in the padding
    weights: Any  # zero for a mirror image
    levels: Any
    corrections: Any
    moments: Any  # the mean and the variance


class JointKernelDensity(Ordered):
    """An estimate from `draws` (..., draw, coordinate) of two or three coordinates.

    It is a sum of normal kernels whose number, places and shapes are fitted, so there is no
    bandwidth to choose, and no blur that would inflate its regions. `bounds` has a pair
    (low, high) for each coordinate, with `None` where there is no bound. `weights` need not be
    normalised. A frame's rows are draws, as are xarray's `chain` and `draw`, or `axis`.

    >>> draws = np.random.default_rng(0).exponential(size=(4000, 2))
    >>> p = JointKernelDensity(draws, bounds=[(0, None), (0, None)])
    >>> print(p.mean.round(1), p.log_prob(np.array([-0.1, 1.0])))
    [1. 1.] -inf
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        name: constraints.independent(constraints.real, rank)
        for name, rank in Fit(2, 3, 1, 1, 1, 1, 2)._asdict().items()
    } | dict.fromkeys(["low", "high"], constraints.independent(constraints.less_than_eq(np.inf), 1))
    pytree_aux_fields = ("bounded",)

    def __init__(
        self,
        draws: Any,
        *,
        axis: Axis = None,
        weights: ArrayLike | None = None,
        bounds: Sequence[Bounds | None] | None = None,
    ) -> None:
        draws, weights = containers.draws_last(draws, weights, axis, default=-2)
        if draws.ndim < 2 or draws.shape[-2] not in (2, 3) or not draws.shape[-1]:
            raise ValueError(
                "draws must have shape (..., draw, coordinate), with two or three coordinates; "
                f"found (coordinate, draw) = {draws.shape[-2:]}. Name the draws' axis by axis="
            )
        low, high = _checked_bounds(bounds, draws.shape[-2])
        weights = _checked_weights(weights, draws.shape)
        shape = common_shape(draws=draws.shape[:-2], weights=weights.shape[:-1])
        dtype = inputs.floats(np.zeros(0, draws.dtype)).dtype

        fit = functools.partial(_fit_all, low=low, high=high, dtype=dtype)
        found = if_known((draws, weights), lambda known: fit(*known, strict=True))
        if found is None:
            reason = "a JointKernelDensity has no derivative in its draws or weights"
            draws, weights = no_derivative((draws, weights), reason)
            like = (jax.ShapeDtypeStruct(shape + own, dtype) for own in _shapes(len(low)))
            draws = jnp.broadcast_to(draws, shape + draws.shape[-2:])
            weights = jnp.broadcast_to(weights, shape + weights.shape[-1:])
            fit = functools.partial(fit, strict=False)
            found = jax.pure_callback(fit, Fit(*like), draws, weights, vmap_method="broadcast_all")
        self.__dict__.update(jax.device_put(found)._asdict())
        self.low, self.high = jax.device_put((low.astype(dtype), high.astype(dtype)))
        self.bounded = tuple(zip(*np.isfinite([low, high]).tolist(), strict=True))
        super().__init__(batch_shape=shape, event_shape=low.shape, validate_args=False)

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:
        if not any(map(any, self.bounded)):
            return constraints.real_vector

        def side(i: int) -> constraints.Constraint:
            low, high = self.low[..., i : i + 1], self.high[..., i : i + 1]
            return {
                (True, True): constraints.interval(low, high),
                (True, False): constraints.greater_than_eq(low),
                (False, True): constraints.less_than_eq(high),
                (False, False): constraints.real,
            }[self.bounded[i]]

        sides = [side(i) for i in range(len(self.bounded))]
        return constraints.independent(constraints.cat(sides, dim=-1), 1)

    @property
    def mean(self) -> Array:
        return self.moments[..., 0, :]

    @property
    def variance(self) -> Array:
        return self.moments[..., 1, :]

    def log_prob(self, value: ArrayLike) -> Array:
        return _log_prob(self, as_float(value))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return _sample(self, key, sample_shape=tuple(sample_shape))


@stage(small_loops=False)
def _log_prob(p: JointKernelDensity, y: Array) -> Array:
    level = _level(p, y.astype(p.loc.dtype))
    outside = ((y < p.low) | (y > p.high) | jnp.isinf(y)).any(-1)
    return jnp.where(outside, -jnp.inf, level + _correction(p, level))


def _level(p: JointKernelDensity, y: Array) -> Array:
    """The log of the sum of the kernels at `y`."""
    shape = jnp.broadcast_shapes(y.shape[:-1], p.log_height.shape[:-1])
    coordinates = jnp.unstack(y, axis=-1)

    def blocks(array: Array, rank: int) -> Array:
        """With the axes (block, kernel, own axes, batch), the last as many as those of `y`."""
        batch = array.ndim - rank
        array = jnp.moveaxis(array, range(batch), range(-batch, 0))
        padding = (1,) * (len(shape) - batch)
        return array.reshape(-1, BLOCK, *array.shape[1:rank], *padding, *array.shape[rank:])

    def add(level: Array, loc: Array, root: Array, height: Array) -> Array:
        offsets = [each - loc[:, i] for i, each in enumerate(coordinates)]
        white = [sum(root[:, i, j] * offsets[j] for j in range(i + 1)) for i in range(len(offsets))]
        logs = height - sum(each**2 for each in white) / 2
        top = lax.stop_gradient(jnp.maximum(level, logs.max(0)))
        return top + jnp.log(jnp.exp(level - top) + jnp.exp(logs - top).sum(0))

    def step(level: Array, block: tuple[Array, Array, Array]) -> tuple[Array, None]:
        return lax.cond((block[2] == NOTHING).all(), lambda *a: a[0], add, level, *block), None

    parts = blocks(p.loc, 2), blocks(p.inverse_root, 3), blocks(p.log_height, 1)
    return lax.scan(step, jnp.full(shape, NOTHING, y.dtype), parts)[0]


def _correction(p: JointKernelDensity, level: Array) -> Array:
    """Linear between the knots, and constant beyond them."""
    gaps = jnp.maximum(jnp.diff(p.levels), jnp.finfo(level.dtype).eps)
    along = jnp.clip((level[..., None] - p.levels[..., :-1]) / gaps, 0, 1)
    return p.corrections[..., 0] + (along * jnp.diff(p.corrections)).sum(-1)


@stage("sample_shape", small_loops=False)
def _sample(p: JointKernelDensity, key: Array, sample_shape: tuple[int, ...]) -> Array:
    """Draws from the folded kernels, each accepted in proportion to its correction."""
    p = lax.stop_gradient(p)
    shape, dimension, dtype = sample_shape + p.weights.shape[:-1], p.loc.shape[-1], p.loc.dtype

    def draw(share: Array, noise: Array, weights: Array, loc: Array, root: Array) -> Array:
        ends = jnp.cumsum(weights)
        kernel = jnp.searchsorted(ends, (1 - share) * ends[-1], method="compare_all")
        offsets: list[Array] = []
        for row, each in zip(root[kernel], noise, strict=True):
            known = sum(row[j] * offset for j, offset in enumerate(offsets))
            offsets.append((each - known) / row[len(offsets)])
        return loc[kernel] + jnp.stack(offsets)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, found, done = state
        key, uniform, normal = jax.random.split(key, 3)
        share, chance = jax.random.uniform(uniform, (2, *shape), dtype)
        y = jnp.vectorize(draw, signature="(),(d),(k),(k,d),(k,d,d)->(d)")(
            share, jax.random.normal(normal, found.shape, dtype), p.weights, p.loc, p.inverse_root
        )
        y = kernels.folded(y, p.low, p.high)
        # A bad row's NaN is never rejected, so the loop ends.
        rejected = jnp.log(chance) > _correction(p, _level(p, y)) - p.corrections.max(-1)
        return key, jnp.where(done[..., None], found, y), done | ~rejected

    start = key, jnp.zeros((*shape, dimension), dtype), jnp.zeros(shape, bool)
    return lax.while_loop(lambda state: ~state[2].all(), attempt, start)[1]


def _checked_bounds(bounds: Any, dimension: int) -> np.ndarray:
    bounds = [None] * dimension if bounds is None else bounds
    try:
        low, high = np.array([inputs.checked_bounds(pair, False) for pair in bounds], float).T[0]
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds must hold a pair of numbers for each coordinate: {error}"
        ) from None
    if low.shape != (dimension,):
        raise ValueError(f"bounds must hold a pair of numbers for each of {dimension} coordinates")
    return np.array([low, high])


def _checked_weights(weights: Any, shape: tuple[int, ...]) -> Any:
    if weights is None:
        return np.ones(shape[-1])
    return inputs.checked_weights(weights, shape)


def _shapes(d: int) -> Fit:
    each, knots = (MOST_IMAGES,), matching.ALPHAS.shape
    return Fit((*each, d), (*each, d, d), each, each, knots, knots, (2, d))


def _fit_all(
    draws: Any, weights: Any, *, low: np.ndarray, high: np.ndarray, dtype: np.dtype, strict: bool
) -> Fit:
    """The fit of each row. A bad one is an error if `strict`, and otherwise NaN."""
    shape = np.broadcast_shapes(draws.shape[:-2], weights.shape[:-1])
    draws = np.broadcast_to(draws, shape + draws.shape[-2:])
    weights = np.broadcast_to(weights, shape + weights.shape[-1:])
    found = Fit(*(np.full(shape + own, np.nan, dtype) for own in _shapes(len(low))))
    for row in np.ndindex(shape):
        try:
            inputs.check_values(draws[row], None, (low[:, None], high[:, None]), skip_nan=None)
            own = inputs.checked_weights(weights[row], draws.shape)
            fit = _fit(*cleaning.independent_points(draws[row], own, low, high, dtype), low, high)
        except ValueError:
            if strict:
                raise
            continue
        for whole, part in zip(found, fit, strict=True):
            whole[row] = part
    return found


def _fit(points: np.ndarray, worth: np.ndarray, low: np.ndarray, high: np.ndarray) -> Fit:
    fitted, missed = kernels.fit(*cleaning.thinned(points, worth), low, high)
    if missed > MISFIT:
        raise cleaning.NoDensityError(
            f"draws have more detail than {len(fitted.weight)} kernels can follow, such as many "
            "peaks or a thin curve: measure a part of them, or in coordinates that straighten them"
        )
    mirrored = kernels.images(fitted, low, high)
    weight, loc, covariance = mirrored.of(fitted)
    roots = kernels.inverse_roots(covariance)
    is_own = (mirrored.sign == 1).all(-1) & (mirrored.shift == 0).all(-1)
    levels, corrections, *moments = matching.match(fitted, points, worth, low, high)

    def padded(array: np.ndarray, filler: Any) -> np.ndarray:
        rest = np.broadcast_to(filler, (MOST_IMAGES - len(array), *array.shape[1:]))
        return np.concatenate([array, rest])

    heights = padded(kernels.log_heights(weight, roots), NOTHING)
    parts = padded(loc, loc[0]), padded(roots, roots[0]), heights, padded(weight * is_own, 0)
    return Fit(*parts, levels, corrections, moments)
