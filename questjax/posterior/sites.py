"""The sites of a user's NumPyro model, and which of them depend on which."""

import contextlib
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution

from questjax.posterior.parameters import declares_axes, parameters, rebuild, template, unwrap
from questjax.runtime import Shape, tracing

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
Trace = dict[str, Any]
Parents = Callable[[str], frozenset[str]]


class Sites(NamedTuple):
    """What one abstract run of a model shows."""

    names: frozenset[str]  # of the sites of every type
    values: dict[str, jax.ShapeDtypeStruct]  # of every sample site
    latent: tuple[str, ...]  # the sample sites to which the model gives no value
    discrete: tuple[str, ...]  # those of the latent sites that are discrete
    scanned: frozenset[str]  # the sites inside a `scan`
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
    model: Model, values: Mapping[str, Any], seed: Any = 0, fill: Callable = lambda site: None
) -> Trace:
    """The model's trace, with `values` in place. `fill` may give a sample site another value.

    `scan` stacks the arrays of its steps' distributions, but leaves their axes unaligned and the
    batch shapes of their parts as they were. So the arrays travel beside the site's value, and the
    distribution is built again from one step's.
    """
    of_one_step = {}

    def record(site: dict[str, Any]) -> Array | None:
        if site["type"] != "sample":
            return None
        of_one_step[site["name"]] = template(site["fn"])
        site["intermediates"] = [jnp.zeros(()), *parameters(site["fn"])]
        return fill(site)

    filled = handlers.substitute(handlers.seed(model, seed), values)
    trace = handlers.trace(handlers.substitute(filled, substitute_fn=record)).get_trace()
    for name, site in trace.items():
        if name in of_one_step and site.get("_control_flow_done"):
            steps, *arrays = site["intermediates"]
            site["fn"] = _with_steps(of_one_step[name], steps.shape, arrays)
    return trace


def find_sites(model: Model) -> Sites:
    """Run the model on shapes alone."""
    is_discrete: dict[str, bool] = {}
    is_scanned: dict[str, bool] = {}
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
        is_scanned.update({name: "_control_flow_done" in site for name, site in trace.items()})
        return (
            {name: site["value"] for name, site in trace.items() if site["type"] == "sample"},
            {name: trace[name]["value"] for name in unset & trace.keys()},
        )

    samples, params = jax.eval_shape(values)
    latent = tuple(name for name in is_discrete if name in samples)
    discrete = tuple(name for name in latent if is_discrete[name])
    scanned = frozenset(filter(is_scanned.get, is_scanned))
    return Sites(frozenset(is_scanned), samples, latent, discrete, scanned, params)


def find_parents(model: Model, sites: Sites) -> Parents:
    """For a site, the latent sites and unset params on which its distribution depends directly.

    A series whose steps depend on its earlier values is its own parent.
    """

    def distributions(inputs: dict[str, Any]) -> dict[str, list[Array]]:
        trace = run(model, inputs, inputs[SEED])
        return {name: _all_that_defines(trace[name]["fn"]) for name in sites.values}

    latent = {name: sites.values[name] for name in sites.latent}
    return tracing.sources(distributions, latent | sites.params | {SEED: SEED_SHAPE})


def listed(names: Iterable[str]) -> str:
    return ", ".join(map(repr, names)) or "none"


def _with_steps(p: Distribution, steps: Shape, arrays: list[Array]) -> Distribution:
    """`p` with new first batch axes `steps`, which are the first axes of each of `arrays`."""
    remaining = iter(arrays)

    def aligned(shape: Shape, inner: int) -> Shape:
        return (*steps, *(1,) * (len(p.batch_shape) + inner - len(shape)), *shape)

    return rebuild(p, lambda a, inner: next(remaining).reshape(aligned(a.shape, inner)), aligned)


def _all_that_defines(p: Distribution) -> list[Array]:
    """A class may keep a parameter where only its own methods find it, as in a closure."""
    p = unwrap(p)[0]
    arrays = parameters(p)
    if not declares_axes(p):
        with contextlib.suppress(NotImplementedError):
            arrays.append(p.log_prob(jnp.zeros(p.shape(), int if p.is_discrete else float)))
    return arrays
