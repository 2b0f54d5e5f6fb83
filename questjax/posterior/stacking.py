"""The distributions of a site under many draws, as one distribution with an axis of members."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from questjax.densities.arguments import is_traced
from questjax.posterior.parameters import Shape, is_plain, parameters, rebuild, with_inner_axes
from questjax.posterior.sites import SEED, SEED_SHAPE
from questjax.runtime import tracing

# Far above the rounding of two routes to one log density, far below a misplaced axis.
AGREEMENT = 1e-2

Draw = dict[str, Any]
# From one draw and a seed to the site's family, and the shape of all its rows.
Likelihood = Callable[[Draw, Any], tuple[Distribution, Shape]]


class Layout(NamedTuple):
    """A site's family and the places of its arrays, which are the same under every draw."""

    likelihood: Likelihood
    family: Distribution  # with zeros for its arrays
    rows: Shape
    varies: list[bool]  # for each array, whether it depends on the draw or on the noise
    noisy: list[bool]  # and whether on the noise

    def arrays(self, draw: Draw, seed: Any, wanted: list[bool]) -> list[Array | None]:
        """The arrays that are `wanted`, and `None` in place of the others."""
        found = parameters(self.likelihood(draw, seed)[0])
        return [array if keep else None for array, keep in zip(found, wanted, strict=True)]

    def steady_arrays(self, draws: Draw, batch_size: int) -> list[Any]:
        """Those free of noise, on a first axis of draws. It has length 1 where all are the same."""
        each = [varies and not noisy for varies, noisy in zip(self.varies, self.noisy, strict=True)]
        same = [not varies for varies in self.varies]

        def evaluate(wanted: list[bool], some: Draw) -> list[Any]:
            if not any(wanted):
                return [None] * len(wanted)
            return tracing.in_batches(lambda draw: self.arrays(draw, 0, wanted), batch_size)(some)

        pairs = zip(evaluate(each, draws), evaluate(same, spaced(draws, 1)), strict=True)
        return [shared if own is None else own for own, shared in pairs]

    def stack(self, arrays: list[Any], axes: Shape) -> Distribution:
        """The family with new last batch `axes`, which are the first axes of each of `arrays`."""
        remaining = iter(zip(arrays, self.varies, strict=True))
        # Where only a plate supplies the rows, the parameters must take them on.
        lead = () if self.family.batch_shape == self.rows else self.rows

        def new_batch_shape(shape: Shape, inner: int, axes: Shape = axes) -> Shape:
            shape = (1,) * (inner - len(shape)) + shape
            cut = len(shape) - inner
            return (*np.broadcast_shapes(lead, shape[:cut]), *axes, *shape[cut:])

        def new_array(_: Any, inner: int) -> Array:
            array, varies = next(remaining)
            xp = array.__array_namespace__()
            own, shape = array.shape[: len(axes)], array.shape[len(axes) :]
            if varies or len(shape) > inner:
                array = array.reshape(*own, *(1,) * (inner - len(shape)), *shape)
                places = tuple(range(-inner - len(axes), -inner))
                array = xp.moveaxis(array, tuple(range(len(axes))), places)
            else:
                array = array.reshape(shape)
            # NumPyro's multivariate normal fails where its loc has fewer rows than its scale.
            if self.family.event_dim:
                array = xp.broadcast_to(array, new_batch_shape(shape, inner))
            elif varies:
                array = xp.broadcast_to(array, new_batch_shape(shape, inner, own))
            return array if is_traced(array) else jax.device_put(array)

        return rebuild(self.family, new_array, new_batch_shape)

    @property
    def inner_axes(self) -> list[int]:
        """For each array, how many of its last axes are not rows."""
        return [inner for _, inner in with_inner_axes(self.family)]


def find_layout(likelihood: Likelihood, draws: Draw) -> Layout:
    """Run the model on shapes alone."""
    found = []

    def arrays(inputs: dict[str, Any]) -> list[Array]:
        family, rows = likelihood(inputs["draw"], inputs[SEED])
        found.append((rebuild(family, _zeros, lambda shape, _: shape), rows))
        return parameters(family)

    draw = {name: jax.ShapeDtypeStruct(a.shape[1:], a.dtype) for name, a in draws.items()}
    sources = tracing.sources(arrays, {"draw": draw, SEED: SEED_SHAPE})
    family, rows = found[0]
    used = [sources(index) for index in range(len(parameters(family)))]
    return Layout(likelihood, family, rows, list(map(bool, used)), [SEED in s for s in used])


def spaced(draws: Draw, count: int) -> Draw:
    """`count` of the draws, evenly spaced."""
    total = len(next(iter(draws.values())))
    chosen = np.linspace(0, total - 1, count).astype(int)
    return {name: array[chosen] for name, array in draws.items()}


def stacks_rightly(layout: Layout, draws: Draw) -> Any:
    """Whether three stacked draws have the model's densities. The answer is traced if they are.

    A class need not say what its axes mean, nor keep its parameters where they can be found.
    """
    if is_plain(layout.family):
        return True
    axis = -layout.family.event_dim - 1

    def one(draw: Draw) -> tuple[list[Array], Array, Array]:
        p, rows = layout.likelihood(draw, 0)
        low = p.support.feasible_like(
            jnp.zeros(rows + p.event_shape, int if p.is_discrete else float)
        )
        values = jnp.stack([low, low + 1])
        return parameters(p), values, p.log_prob(values)

    def stacked(arrays: list[Array], values: Array) -> Array:
        arrays = [a if varies else a[:1] for a, varies in zip(arrays, layout.varies, strict=True)]
        return layout.stack(arrays, (3,)).log_prob(jnp.moveaxis(values, 0, axis))

    def agree(three: Draw) -> Array:
        arrays, values, want = jax.vmap(one)(three)
        if tracing.holds_tracers(stacked, arrays, values):
            raise ValueError("a parameter is hidden")
        want = jnp.moveaxis(want, 0, -1)
        got = jnp.broadcast_to(stacked(arrays, values), want.shape)
        return jnp.allclose(got, want, rtol=AGREEMENT, atol=AGREEMENT, equal_nan=True)

    try:
        return tracing.call(agree, spaced(draws, 3))
    except Exception:  # There is no telling how a user's code fails on misread axes.
        return False


def unless(good: Any, arrays: list[Any]) -> list[Any]:
    """`arrays`, with NaN where a check failed under `jit` and so could raise no error."""
    if not is_traced(good):
        return arrays
    return [jnp.where(good, a, jnp.nan) if a.dtype.kind == "f" else a for a in arrays]


class ByDraw(Distribution):
    """Members of a class that can't take an axis of members. Each method runs the model again."""

    def __init__(self, layout: Layout, draws: Draw) -> None:
        self.layout, self.draws = layout, draws
        count = len(next(iter(draws.values())))
        super().__init__((*layout.rows, count), layout.family.event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self.layout.family.support

    def log_prob(self, value: Array) -> Array:
        value = jnp.broadcast_to(value, jnp.broadcast_shapes(jnp.shape(value), self.shape()))
        values = jnp.moveaxis(value, -self.event_dim - 1, 0)
        return jnp.moveaxis(self._each(lambda p, y: p.log_prob(y), values), 0, -1)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        keys = jax.random.split(key, self.batch_shape[-1])
        return self._outcomes(lambda p, key: p.sample(key, sample_shape), keys)

    @property
    def mean(self) -> Array:
        return self._outcomes(lambda p, _: p.mean)

    @property
    def variance(self) -> Array:
        return self._outcomes(lambda p, _: p.variance)

    def _outcomes(self, method: Callable, arguments: Array | None = None) -> Array:
        return jnp.moveaxis(self._each(method, arguments), 0, -self.event_dim - 1)

    def _each(self, method: Callable, arguments: Array | None) -> Array:
        def one(draw: Draw, argument: Array | None) -> Array:
            p, rows = self.layout.likelihood(draw, 0)
            return method(p.expand(rows), argument)

        return jax.vmap(one)(self.draws, arguments)


def _zeros(array: Any, _: int) -> np.ndarray:
    return np.broadcast_to(np.zeros((), array.dtype), array.shape)
