"""Other libraries' distributions as NumPyro's. Each is known by what it offers, never imported."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from questjax.densities.functions import Between, CountsBetween, Density
from questjax.densities.tabulated import tabulated
from questjax.runtime import Shape, as_float, if_known, lenient

# What only the name of a family tells. Distrax states no support, and TensorFlow Probability none
# for counts, yet the `log_prob` of both may be finite outside it.
ENDS = {
    "Bernoulli": lambda p: (0, 1),
    "Beta": lambda p: (0, 1),
    "BetaBinomial": lambda p: (0, p.total_count),
    "Binomial": lambda p: (0, p.total_count),
    "Categorical": lambda p: (0, getattr(p, "probs_parameter", lambda: p.probs)().shape[-1] - 1),
    "Gamma": lambda p: (0, np.inf),
    "OrderedLogistic": lambda p: (0, p.cutpoints.shape[-1]),
    "ProbitBernoulli": lambda p: (0, 1),
    "Skellam": lambda p: (-np.inf, np.inf),
    "Zipf": lambda p: (1, np.inf),
}
SUPPORTS = {"Dirichlet": constraints.simplex, "VonMises": constraints.circular}
# As good as infinite to a map whose image has an end.
FAR = 1e30


@lenient
def as_distribution(p: Any, name: str) -> Distribution:
    """`p` as a NumPyro distribution, or an error that calls it `name`."""
    if isinstance(p, Distribution):
        return p
    if isinstance(p, type):
        raise ValueError(f"{name} must be a distribution, not the class {p.__name__}")
    if _offers(p, "log_prob", "sample", "shape", "cond_shape"):
        if p.cond_shape is not None:
            raise ValueError(f"{name} is conditional: pass questjax.conditioned({name}, condition)")
        return _flow(p, (), ())
    if _offers(p, "log_prob", "sample", "batch_shape", "event_shape", "dtype", "name"):
        return _from_jax(p, name)
    # SciPy's von Mises has the whole line for its support, and repeats.
    if getattr(getattr(p, "dist", None), "name", None) == "vonmises":
        given = {"loc": 0, "scale": 1} | dict(zip(["kappa", "loc", "scale"], p.args, strict=False))
        if np.all((given := given | p.kwds)["scale"] == 1):
            return dist.VonMises(as_float(given["loc"]), as_float(given["kappa"]))
    if _offers(p, "support", "ppf") or _offers(p, "support", "icdf", "logpdf"):
        return tabulated(p, name)
    if _offers(p, "logpdf", "dim", "mean", "cov"):
        return dist.MultivariateNormal(as_float(p.mean), scale_tril=_factor(p.cov, name))
    if _offers(p, "logpdf", "dim", "df", "loc", "shape"):
        return dist.MultivariateStudentT(as_float(p.df), as_float(p.loc), _factor(p.shape, name))
    if _offers(p, "logpdf", "alpha"):
        return dist.Dirichlet(as_float(p.alpha))
    raise ValueError(
        f"{name} must be a NumPyro distribution or one of SciPy, Distrax, TensorFlow Probability "
        f"on JAX or FlowJAX, not {type(p).__name__}; questjax.Density makes one from two functions"
    )


def conditioned(flow: Any, condition: ArrayLike) -> Density:
    """A conditional distribution of FlowJAX, with a row for each `condition`.

    `condition` has shape (*batch, *flow.cond_shape).
    """
    if getattr(flow, "cond_shape", None) is None:
        raise ValueError("flow must be a conditional distribution of FlowJAX, with a cond_shape")
    condition = as_float(condition)
    rank = condition.ndim - len(flow.cond_shape)
    if condition.shape[rank:] != flow.cond_shape:
        raise ValueError(
            f"condition must end in the flow's cond_shape {flow.cond_shape}; "
            f"its shape is {condition.shape}"
        )
    return _flow(flow, (condition,), condition.shape[:rank])


def _flow(flow: Any, conditions: tuple[Array, ...], batch: Shape) -> Density:
    # A flow of one number is built with shape (1,). On the line its regions have intervals.
    event = () if flow.shape == (1,) else flow.shape
    return Density(
        lambda y, *row: flow.log_prob(y.reshape(flow.shape), *row),
        lambda key, *row: flow.sample(key, (), *row).reshape(event),
        *conditions,
        batch_shape=batch,
        event_shape=event,
    )


def _from_jax(p: Any, name: str) -> Distribution:
    """One of Distrax or TensorFlow Probability, cut into rows if it offers that."""
    if not isinstance(p.dtype, np.dtype | type):
        raise ValueError(f"{name} must be a distribution of one JAX array; its dtype is {p.dtype}")
    whole = Whole(p)
    batch, event = whole.batch_shape, whole.event_shape
    of_rows = functools.partial(
        Density, batch_shape=batch, event_shape=event, support=whole.support
    )
    if not batch:
        return of_rows(p.log_prob, lambda key: _draws(p, key))
    try:
        first, arrays = p[(0,) * len(batch)], jax.tree.leaves(p[(slice(None),) * len(batch)])
        examples, tree = jax.tree.flatten(first)
        shaped = [
            jnp.reshape(a, (1,) * (len(batch) + jnp.ndim(example) - jnp.ndim(a)) + jnp.shape(a))
            for a, example in zip(arrays, examples, strict=True)
        ]
        rows = of_rows(
            lambda y, *row: jax.tree.unflatten(tree, row).log_prob(y),
            lambda key, *row: _draws(jax.tree.unflatten(tree, row), key),
            *shaped,
        )
    except Exception:  # There is no telling how a class fails that can't be sliced.
        return whole
    # A subclass may be sliced into its parent, and lose its own `log_prob`.
    return rows if type(first) is type(p) else whole


class Whole(Distribution):
    """A batch that can't be cut into rows, and so is measured at once."""

    def __init__(self, foreign: Any) -> None:
        self.foreign, self._support = foreign, _support(foreign)
        super().__init__(tuple(foreign.batch_shape), tuple(foreign.event_shape))

    @constraints.dependent_property
    def support(self) -> constraints.Constraint:
        return self._support

    def log_prob(self, value: ArrayLike) -> Array:
        level = self.foreign.log_prob(_typed(value, self.foreign))
        return jnp.where(self.support(jnp.asarray(value)), level, -jnp.inf)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return _draws(self.foreign, key, sample_shape)


def _draws(p: Any, key: Array, shape: Shape = ()) -> Array:
    with warnings.catch_warnings():
        # TensorFlow Probability's samplers ask for float64 whether or not there is any.
        warnings.filterwarnings("ignore", "Explicitly requested dtype")
        return p.sample(seed=key, sample_shape=shape)


def _typed(value: Any, p: Any) -> Array:
    return jnp.asarray(value, jax.dtypes.canonicalize_dtype(p.dtype))


def _support(p: Any) -> constraints.Constraint:
    family = _family(p, SUPPORTS)
    if family is None and _parts(p) and not hasattr(p, "bijector"):
        family = _family(_parts(p)[0], SUPPORTS)
    if family is not None:
        each = SUPPORTS[family]
    else:
        low, high = (jnp.asarray(end, float) for end in _ends(p))
        each = (CountsBetween if _is_discrete(p) else Between)(low, high)
        if len(p.event_shape) and not each.is_discrete:
            each = if_known((low, high), _with_coordinates, _Masked(low, high))
    spare = len(p.event_shape) - each.event_dim
    return constraints.independent(each, spare) if spare else each


class _Masked(Between):
    """Bounds of vectors that may be infinite. The coordinates are the vectors themselves."""


dist.biject_to.register(_Masked, lambda _: dist.transforms.IdentityTransform())


def _with_coordinates(ends: tuple[np.ndarray, np.ndarray]) -> constraints.Constraint:
    low, high = ends
    if np.isinf(ends).all():
        return constraints.real
    if np.isfinite(low).all() and np.isinf(high).all():
        return constraints.greater_than(low)
    return constraints.interval(low, high) if np.isfinite(ends).all() else _Masked(low, high)


def _ends(p: Any) -> tuple[Any, Any]:
    """The least and greatest value of each coordinate."""
    if family := _family(p, ENDS):
        return ENDS[family](p)
    if _offers(p, "low", "high"):
        return -np.inf if p.low is None else p.low, np.inf if p.high is None else p.high
    if hasattr(p, "components_distribution"):
        each, axis = p.components_distribution, -1 - len(p.event_shape)
        shape = (*each.batch_shape, *each.event_shape)
        low, high = (jnp.broadcast_to(end, shape) for end in _ends(each))
        return low.min(axis), high.max(axis)
    if hasattr(p, "bijector") and _parts(p):
        return _image(p.bijector, _ends(p.distribution), p)
    if _parts(p):
        lows, highs = zip(*map(_ends, _parts(p)), strict=True)
        return functools.reduce(jnp.minimum, lows), functools.reduce(jnp.maximum, highs)
    if _is_discrete(p):
        return 0, np.inf
    return _image(_coordinates(p), (-np.inf, np.inf), p)


def _image(bijector: Any, ends: tuple[Any, Any], p: Any) -> tuple[Any, Any]:
    """Where a map of each coordinate takes two ends. Any other map may reach anywhere."""
    ranks = [getattr(bijector, n, 1) for n in ("event_ndims_in", "forward_min_event_ndims")]
    if 0 not in ranks:
        return -np.inf, np.inf

    def image(end: Any) -> Array:
        # Infinity would spoil the derivative, by which a finite end moves with the parameters.
        fixed = jax.lax.stop_gradient(bijector.forward(end := _typed(end, p)))
        inside = Between(*ends).feasible_like(fixed)
        near = jnp.where(jnp.isfinite(fixed), jnp.clip(end, -FAR, FAR), inside)
        return jnp.where(jnp.isfinite(fixed), bijector.forward(_typed(near, p)), fixed)

    first, second = map(image, ends)
    low, high = jnp.minimum(first, second), jnp.maximum(first, second)
    return jnp.where(low < high, low, -np.inf), jnp.where(low < high, high, np.inf)


def _coordinates(p: Any) -> Any:
    """TensorFlow Probability's map onto the support. It is None for a discrete one."""
    try:
        return p.experimental_default_event_space_bijector()
    except (AttributeError, NotImplementedError):
        return NotImplemented


def _is_discrete(p: Any) -> bool:
    if not jnp.issubdtype(p.dtype, jnp.floating) or _family(p, ["Bernoulli", "Categorical"]):
        return True
    if type(p).__name__.startswith("Quantized"):
        return True
    return _is_discrete(_parts(p)[0]) if _parts(p) else _coordinates(p) is None


def _parts(p: Any) -> list[Any]:
    """The distributions that `p` mixes, transforms or reshapes."""
    names = "distribution", "components_distribution", "component_a", "component_b"
    inner = [getattr(p, name) for name in names if hasattr(p, name)]
    return inner or list(getattr(p, "components", ()))


def _family(p: Any, names: Any) -> str | None:
    return next((base.__name__ for base in type(p).__mro__ if base.__name__ in names), None)


def _offers(p: Any, *names: str) -> bool:
    return all(hasattr(p, name) for name in names)


def _factor(matrix: np.ndarray, name: str) -> Array:
    try:
        return as_float(np.linalg.cholesky(matrix))
    except np.linalg.LinAlgError:
        raise ValueError(f"{name} has a singular covariance, and so no density") from None
