"""The distributions of a site under many draws, as one distribution with an axis of members."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from questjax.posterior.draws import Draws, count, spaced
from questjax.posterior.parameters import declares_axes, parameters, rebuild, template
from questjax.posterior.sites import SEED, SEED_SHAPE
from questjax.runtime import Shape, if_known, interpreted, tracing

# Far above the rounding of two routes to one log density, far below a misplaced axis.
AGREEMENT = 1e-2

# From one draw and a seed to the site's family, and the shape of all its rows.
Likelihood = Callable[[Draws, Any], tuple[Distribution, Shape]]


class Layout(NamedTuple):
    """A site's family and the places of its arrays, which are the same under every draw."""

    likelihood: Likelihood
    family: Distribution  # with zeros for its arrays
    rows: Shape
    varies: list[bool]  # for each array, whether it depends on the draw or on the noise
    noisy: list[bool]  # and whether on the noise

    def arrays(self, draw: Draws, seed: Any, wanted: list[bool]) -> list[Array | None]:
        """The arrays that are `wanted`, and `None` in place of the others."""
        found = parameters(self.likelihood(draw, seed)[0])
        return [array if keep else None for array, keep in zip(found, wanted, strict=True)]

    def noise_free_arrays(self, draws: Draws, batch_size: int) -> list[Any]:
        """On a first axis of draws, which has length 1 where all are the same."""
        each = [varies and not noisy for varies, noisy in zip(self.varies, self.noisy, strict=True)]
        same = [not varies for varies in self.varies]

        def evaluate(wanted: list[bool], some: Draws) -> list[Any]:
            if not any(wanted):
                return [None] * len(wanted)
            return tracing.in_batches(lambda draw: self.arrays(draw, 0, wanted), batch_size)(some)

        pairs = zip(evaluate(each, draws), evaluate(same, spaced(draws, 1)), strict=True)
        return [shared if own is None else own for own, shared in pairs]

    def stack(self, arrays: list[Any], axes: Shape) -> Distribution:
        """The family with new last batch `axes`, which are the first axes of each of `arrays`."""
        remaining = iter(zip(arrays, self.varies, strict=True))
        # Where only a plate supplies the rows, the parameters must take them on.
        plate = () if self.family.batch_shape == self.rows else self.rows

        def with_axes(shape: Shape, inner: int, axes: Shape = axes, rows: Shape = plate) -> Shape:
            shape = (1,) * (inner - len(shape)) + shape
            cut = len(shape) - inner
            return (*np.broadcast_shapes(rows, shape[:cut]), *axes, *shape[cut:])

        def new_array(_: Any, inner: int) -> Array:
            array, varies = next(remaining)
            own, shape = array.shape[: len(axes)], array.shape[len(axes) :]
            # NumPyro's multivariate normal fails where its loc has fewer rows than its scale.
            if self.family.event_dim:
                return _moved(array, len(axes), inner, with_axes(shape, inner))
            if varies or len(shape) > inner:
                return _moved(array, len(axes), inner, with_axes(shape, inner, own, plate * varies))
            return jax.device_put(array.reshape(shape))

        return rebuild(self.family, new_array, with_axes)


def find_layout(likelihood: Likelihood, draws: Draws) -> Layout:
    """Run the model on shapes alone."""
    found = []

    def arrays(inputs: dict[str, Any]) -> list[Array]:
        family, rows = likelihood(inputs["draw"], inputs[SEED])
        found.append((template(family), rows))
        return parameters(family)

    draw = {name: jax.ShapeDtypeStruct(a.shape[1:], a.dtype) for name, a in draws.items()}
    sources = tracing.sources(arrays, {"draw": draw, SEED: SEED_SHAPE})
    family, rows = found[0]
    used = [sources(index) for index in range(len(parameters(family)))]
    return Layout(likelihood, family, rows, list(map(bool, used)), [SEED in s for s in used])


def can_stack(layout: Layout, draws: Draws) -> Any:
    """Whether three stacked draws have the model's densities. The answer is traced if they are.

    A class need not say what its axes mean, nor keep its parameters where they can be found.
    """
    if declares_axes(layout.family):
        return True
    axis = -layout.family.event_dim - 1

    def one(draw: Draws) -> tuple[list[Array], Array, Array]:
        p, rows = layout.likelihood(draw, 0)
        low = p.support.feasible_like(
            jnp.zeros(rows + p.event_shape, int if p.is_discrete else float)
        )
        values = jnp.stack([low, low + 1])
        return parameters(p), values, p.log_prob(values)

    def stacked(arrays: list[Array], values: Array) -> Array:
        arrays = [a if varies else a[:1] for a, varies in zip(arrays, layout.varies, strict=True)]
        return layout.stack(arrays, (3,)).log_prob(jnp.moveaxis(values, 0, axis))

    def agree(three: Draws) -> Array:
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


def nan_unless(valid: Any, arrays: Any) -> Any:
    """`arrays`, with NaN where a check failed under `jit` and so could raise no error.

    The axes of `valid` are the first ones of each array.
    """

    def masked(array: Array) -> Array:
        where = jnp.reshape(valid, valid.shape + (1,) * (array.ndim - valid.ndim))
        return jnp.where(where, array, jnp.nan) if array.dtype.kind == "f" else array

    return arrays if if_known(valid, np.all, False) else jax.tree.map(masked, arrays)


@interpreted("first", "inner", "shape")
def _moved(array: Array, first: int, inner: int, shape: Shape) -> Array:
    """`array` with its `first` axes moved to just before its `inner` last ones, in this `shape`."""
    array = jnp.expand_dims(array, range(first, 2 * first + inner - array.ndim))
    return jnp.broadcast_to(jnp.moveaxis(array, range(first), range(-inner - first, -inner)), shape)


class PerDraw(Distribution):
    """Members of a class that can't take an axis of members. Each method runs the model again."""

    def __init__(self, layout: Layout, draws: Draws, is_noisy: bool) -> None:
        bounds = vars(layout.family.support).values()
        if is_noisy or any(isinstance(bound, Array | np.ndarray) for bound in bounds):
            raise ValueError(
                f"site is a {type(layout.family).__name__} whose parameters cannot take a member "
                "axis: keep them in attributes, let them broadcast against its batch_shape, and "
                "give arg_constraints for those with more axes"
            )
        self.layout, self.draws = layout, draws
        shape = (*layout.rows, count(draws))
        super().__init__(shape, layout.family.event_shape, validate_args=False)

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
        def one(draw: Draws, argument: Array | None) -> Array:
            p, rows = self.layout.likelihood(draw, 0)
            return method(p.expand(rows), argument)

        # Compiled, or NumPyro would check the placeholders of the sites that play no part.
        return jnp.asarray(tracing.call(jax.vmap(one), self.draws, arguments))
