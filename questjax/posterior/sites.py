"""The sites of a user's NumPyro model, and which of them depend on which."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution

from questjax.posterior.parameters import is_plain, parameters, unwrap
from questjax.runtime import tracing

# Draws go through the model in batches that give its sites about this many values, which leaves
# room for intermediate arrays hundreds of times as large, such as a network's hidden layers.
VALUES_PER_BATCH = 2**17
# Larger batches are no faster.
MAX_BATCH = 256
# Among a site's parents, this stands for random numbers that belong to no latent site: the steps
# of a series past its observed ones, or a use of `numpyro.prng_key`.
SEED = "(seed)"
SEED_SHAPE = jax.ShapeDtypeStruct((), jnp.uint32)

# A model with its arguments bound.
Model = Callable[[], Any]
Parents = Callable[[str], frozenset[str]]


class Sites(NamedTuple):
    """What one abstract run of a model shows."""

    values: dict[str, jax.ShapeDtypeStruct]  # of every sample site
    latent: tuple[str, ...]  # the sample sites to which the model gives no value
    discrete: tuple[str, ...]  # those of the latent sites that are discrete
    scanned: frozenset[str]  # the sample sites inside a `scan`
    params: dict[str, Any]  # the shapes of the `numpyro.param` sites that were given no value

    @property
    def size(self) -> int:
        """How many values the sites hold in one run."""
        return max(sum(math.prod(value.shape) for value in self.values.values()), 1)

    @property
    def batch_size(self) -> int:
        """How many draws to put through the model at once."""
        return min(max(VALUES_PER_BATCH // self.size, 1), MAX_BATCH)


def bind(model: Callable, model_args: Any, model_kwargs: Mapping[str, Any] | None) -> Model:
    """`model` as a function of no arguments."""
    if not callable(model):
        raise ValueError(f"model must be a NumPyro model, a function, not {type(model).__name__}")
    if not isinstance(model_args, tuple | list):
        raise ValueError("model_args must be a tuple of the model's arguments, such as (x,)")
    return lambda: model(*model_args, **(model_kwargs or {}))


def run(
    model: Model, values: Mapping[str, Any], seed: Any = 0, amend: Callable | None = None
) -> dict[str, Any]:
    """The model's sample sites, with `values` in place and the other latent sites sampled.

    `amend` then sees each site, and may return another value for it.
    """
    filled = handlers.substitute(handlers.seed(model, seed), values)
    if amend:
        filled = handlers.substitute(filled, substitute_fn=amend)
    trace = handlers.trace(filled).get_trace()
    return {name: site for name, site in trace.items() if site["type"] == "sample"}


def find_sites(model: Model) -> Sites:
    """Run the model on shapes alone."""
    is_discrete: dict[str, bool] = {}
    unset: set[str] = set()
    scanned: set[str] = set()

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
        scanned.update(name for name, site in trace.items() if site.get("_control_flow_done"))
        return (
            {name: site["value"] for name, site in trace.items() if site["type"] == "sample"},
            {name: trace[name]["value"] for name in unset & trace.keys()},
        )

    samples, params = jax.eval_shape(values)
    latent = tuple(name for name in is_discrete if name in samples)
    discrete = tuple(name for name in latent if is_discrete[name])
    return Sites(samples, latent, discrete, frozenset(scanned), params)


def find_parents(model: Model, sites: Sites) -> Parents:
    """For a site, the latent sites and unset params on which its distribution depends directly.

    A series whose steps depend on its earlier values is its own parent.
    """

    def distributions(inputs: dict[str, Any]) -> dict[str, list[Array]]:
        values = {name: value for name, value in inputs.items() if name != SEED}
        found = run(model, values, inputs[SEED])
        return {name: _all_that_defines(site["fn"]) for name, site in found.items()}

    latent = {name: sites.values[name] for name in sites.latent}
    return tracing.sources(distributions, latent | sites.params | {SEED: SEED_SHAPE})


def check_params(sites: Sites, used: Iterable[str]) -> None:
    """Refuse to use a `numpyro.param` with no value: NumPyro would silently take the first one.

    `LocScaleReparam()` leaves a param that its users never see, so that is only a warning.
    """
    unset = sorted(sites.params.keys() & set(used))
    defaults = [name for name in unset if name.replace("_centered", "_decentered") in sites.latent]
    advice = "After SVI, pass numpyro.handlers.substitute(model, svi_result.params) as the model"
    if others := [name for name in unset if name not in defaults]:
        raise ValueError(
            f"model has no value for its numpyro.param sites {listed(others)}. {advice}. "
            "After MCMC, which does not learn them, substitute their initial values"
        )
    if defaults:
        warnings.warn(
            f"LocScaleReparam's {listed(defaults)} is taken as 0.5, which is right after MCMC; "
            f"LocScaleReparam(0.5) says so and silences this. {advice}",
            stacklevel=4,
        )


def listed(names: Iterable[str]) -> str:
    return ", ".join(map(repr, names)) or "none"


def _all_that_defines(p: Distribution) -> list[Array]:
    """A class may keep a parameter where only its own methods find it, as in a closure."""
    p = unwrap(p)[0]
    arrays = parameters(p)
    if not is_plain(p):
        with contextlib.suppress(NotImplementedError):
            arrays.append(p.log_prob(jnp.zeros(p.shape(), int if p.is_discrete else float)))
    return arrays
