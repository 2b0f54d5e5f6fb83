"""The sites of a user's NumPyro model, and the checks that their draws must pass."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.ops.provenance import eval_provenance

from questjax.densities.arguments import is_traced, require
from questjax.posterior.parameters import parameters

# Draws go through the model in batches that give its sites about this many values, which leaves
# room for intermediate arrays hundreds of times as large, such as a network's hidden layers.
VALUES_PER_BATCH = 2**17
# Larger batches are no faster.
MAX_BATCH = 256
# Rounding by more than this share of a coordinate's spread changes what its draws say.
MAX_ROUNDING = 0.03

# A model with its arguments bound.
Model = Callable[[], Any]


class Sites(NamedTuple):
    """What one abstract run of a model shows."""

    values: dict[str, jax.ShapeDtypeStruct]  # of every sample site
    latent: tuple[str, ...]  # the sample sites to which the model gives no value
    discrete: tuple[str, ...]  # those of the latent sites that are discrete
    params: dict[str, Any]  # the shapes of the `numpyro.param` sites that were given no value

    @property
    def batch_size(self) -> int:
        """How many draws to put through the model at once."""
        values = sum(math.prod(value.shape) for value in self.values.values())
        return min(max(VALUES_PER_BATCH // max(values, 1), 1), MAX_BATCH)


def bind(model: Callable, model_args: Any, model_kwargs: Mapping[str, Any] | None) -> Model:
    """`model` as a function of no arguments."""
    if not callable(model):
        raise ValueError(f"model must be a NumPyro model, a function, not {type(model).__name__}")
    if not isinstance(model_args, tuple | list):
        raise ValueError("model_args must be a tuple of the model's arguments, such as (x,)")
    return lambda: model(*model_args, **(model_kwargs or {}))


def run(model: Model, values: Mapping[str, Any], seed: Any = 0) -> dict[str, Any]:
    """The model's sample sites, with `values` in place and the other latent sites sampled."""
    trace = handlers.trace(handlers.substitute(handlers.seed(model, seed), values)).get_trace()
    return {name: site for name, site in trace.items() if site["type"] == "sample"}


def find_sites(model: Model) -> Sites:
    """Run the model on shapes alone."""
    is_discrete: dict[str, bool] = {}
    unset: set[str] = set()

    def placeholder(site: dict[str, Any]) -> Array | None:
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(f"model subsamples plate {site['name']!r}: run it on all the rows")
        if site["type"] == "param" and site["value"] is None:
            unset.add(site["name"])
        if site["type"] != "sample" or site["value"] is not None:
            return None
        # Zeros, since an improper prior cannot be sampled.
        discrete = is_discrete[site["name"]] = site["fn"].support.is_discrete
        shape = site["fn"].shape(site["kwargs"]["sample_shape"])
        return jnp.zeros(shape, int if discrete else float)

    def values() -> tuple[dict, dict]:
        filled = handlers.substitute(handlers.seed(model, 0), substitute_fn=placeholder)
        trace = handlers.trace(filled).get_trace()
        return (
            {name: site["value"] for name, site in trace.items() if site["type"] == "sample"},
            {name: trace[name]["value"] for name in unset & trace.keys()},
        )

    samples, params = jax.eval_shape(values)
    latent = tuple(name for name in is_discrete if name in samples)
    return Sites(samples, latent, tuple(name for name in latent if is_discrete[name]), params)


def find_parents(model: Model, sites: Sites, names: Iterable[str]) -> set[str]:
    """Those of `names` on which some site's distribution depends.

    Refuses a model that depends on a `numpyro.param` with no value: NumPyro would silently use
    the initial one.
    """

    def distributions(**values: Any) -> list[list[Array]]:
        return [parameters(site["fn"]) for site in run(model, values).values()]

    shapes = {name: sites.values[name] for name in names} | sites.params
    if not shapes:
        return set()
    # The sites not asked about are given too, so that no improper prior is sampled.
    others = {name: sites.values[name] for name in sites.latent}
    found = set().union(*jax.tree.leaves(eval_provenance(distributions, **others | shapes)))
    if unset := found & sites.params.keys():
        raise ValueError(
            f"model has no value for its numpyro.param sites {listed(sorted(unset))}: "
            "pass numpyro.handlers.substitute(model, svi_result.params) as the model"
        )
    return found & shapes.keys()


def read_draws(draws: Mapping[str, Any], sites: Sites, names: Iterable[str]) -> dict[str, Array]:
    """The draws of the sites in `names`, each with shape (chain, draw, *site)."""
    names = list(names)
    if missing := [name for name in names if name not in draws]:
        raise ValueError(
            f"draws lack the latent sites {listed(missing)}; they hold {listed(draws)}. "
            "A site is latent unless model_args or model_kwargs give its observed value"
        )
    grouped = {name: _read_site(name, draws[name], sites.values[name]) for name in names}
    counts = {name: array.shape[:2] for name, array in grouped.items()}
    if len(set(counts.values())) > 1:
        raise ValueError(f"draws must have the same (chains, draws) at every site, not {counts}")
    return grouped


def require_mapping(draws: Any) -> None:
    if not isinstance(draws, Mapping):
        raise ValueError(
            "draws must be a dict from site names to arrays, such as mcmc.get_samples(), "
            f"not {type(draws).__name__}"
        )


def listed(names: Iterable[str]) -> str:
    return ", ".join(map(repr, names)) or "none"


def _read_site(name: str, values: Any, site: jax.ShapeDtypeStruct) -> Array:
    array: Any = jnp.asarray(values) if is_traced(values) else np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"draws of {name!r} must be real numbers, not {array.dtype}")
    leading = array.ndim - site.ndim
    if leading not in (1, 2) or array.shape[leading:] != site.shape:
        raise ValueError(
            f"draws of {name!r} have shape {array.shape}, but with these model_args the site has "
            f"shape {site.shape}: they need that shape after (draws,) or (chains, draws)"
        )
    if 0 in array.shape[:leading]:
        raise ValueError(f"draws of {name!r} are empty")
    array = array if leading == 2 else array[None]
    require(array, np.isfinite, f"draws of {name!r} hold NaN or infinity")
    if jnp.issubdtype(site.dtype, jnp.integer):
        return jnp.asarray(array, site.dtype)
    require(
        array,
        lambda exact: _survives_rounding(exact.astype(float), site.dtype),
        f"draws of {name!r} lose their spread in {site.dtype}: call jax.config.update("
        "'jax_enable_x64', True), or centre and scale the site in the model",
    )
    return jnp.asarray(array, site.dtype)


def _survives_rounding(exact: np.ndarray, dtype: Any) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        lost = (exact - exact.astype(dtype)).std((0, 1))
    return (lost <= MAX_ROUNDING * exact.std((0, 1))) | (np.ptp(exact, axis=(0, 1)) == 0)
