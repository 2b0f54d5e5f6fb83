"""What the draws fix of a site's ancestors, and what they leave open: the noise."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import solve_triangular

from questjax.posterior.draws import Draws, Posterior, is_partial, lacking, read_draws
from questjax.posterior.parameters import unwrap
from questjax.posterior.sites import SEED, Parents, Sites, Trace, find_parents, listed, run
from questjax.runtime import Shape


class Ancestors(NamedTuple):
    """The sites that must have values before one site has a distribution."""

    draws: Draws
    partial: list[str]  # those whose draws cover only their start
    missing: list[str]  # those with no draws; the seed may be one
    params: set[str]  # the `numpyro.param` sites that have no value

    @property
    def is_noisy(self) -> bool:
        return bool(self.partial or self.missing)


def find_ancestors(posterior: Posterior, site: str, *, has_key: bool) -> Ancestors:
    """The parents of `site`, and in turn those of any that the draws don't fix."""
    model, sites, draws, _ = posterior
    parents = find_parents(model, sites)
    held = {name for name in sites.latent if name in draws}
    partial = {name for name in held if is_partial(np.shape(draws[name]), sites.values[name].shape)}
    # Whole draws of an outcome are predictions, perhaps at other inputs.
    if site not in partial and not any(
        site in parents(other) for other in {*sites.values} - {site}
    ):
        held.discard(site)
    names = _reach(parents, site, set(sites.latent) - (held - partial))
    params = names & sites.params.keys()
    given = read_draws(posterior, sorted(names & held), partial=True)
    found = Ancestors(given, sorted(names & partial), sorted(names - held - params), params)
    if not given:
        forgotten = sorted(set(found.missing) - {site, SEED})
        same = f"site {site!r} has the same distribution under every draw, so it has no members"
        raise ValueError(lacking(forgotten, draws) if forgotten else same)
    if found.is_noisy and not has_key:
        raise ValueError(_needs_key(found, sites, site, draws))
    _check_noise(found, sites, site, parents)
    return found


def trace_function(posterior: Posterior, ancestors: Ancestors) -> Callable[..., Trace]:
    """The model's trace as a function of one draw, and of a seed for the noise."""
    model, sites, _, _ = posterior
    unused = set(sites.latent) - ancestors.draws.keys() - set(ancestors.missing)
    starts = {name: ancestors.draws[name].shape[1:] for name in ancestors.partial}

    def simulate(message: dict[str, Any]) -> Array | None:
        if (name := message["name"]) not in (*starts, *ancestors.missing):
            return None
        options = {option: message["kwargs"][option] for option in ("rng_key", "sample_shape")}
        try:
            fresh = message["fn"](**options)
        except NotImplementedError:
            raise ValueError(f"draws must hold all of {name!r}: it can't be sampled") from None
        if name not in starts:
            return fresh
        return _continued(name, message["fn"], message["value"], fresh, starts[name])

    def trace_of(draw: Draws, seed: Any = 0) -> Trace:
        values = {name: jnp.zeros_like(sites.values[name]) for name in sorted(unused)} | draw
        for name in starts:
            blank = jnp.full_like(sites.values[name], _blank(draw[name].dtype))
            values[name] = blank.at[tuple(map(slice, starts[name]))].set(draw[name])
        return run(model, values, seed, simulate)

    return trace_of


def _reach(parents: Parents, site: str, through: set[str]) -> set[str]:
    found: set[str] = set()
    waiting = [site]
    while waiting:
        new = parents(waiting.pop()) - found
        found |= new
        waiting += new & through
    return found


def _needs_key(found: Ancestors, sites: Sites, site: str, draws: Mapping[str, Any]) -> str:
    reasons = [
        f"draws of {name!r} cover {found.draws[name].shape[1:]} of its {sites.values[name].shape}"
        for name in found.partial
    ]
    if {site, SEED} & set(found.missing):
        reasons.append(f"{site!r} depends on earlier outcomes or other values that are sampled")
    if others := [name for name in found.missing if name not in (site, SEED)]:
        reasons.append(lacking(others, draws))
    return (
        f"{'. '.join(reasons)}. If what is left open is noise, such as later steps, a new group's "
        "effect or an enumerated site, pass key=jax.random.key(0) to simulate it"
    )


def _check_noise(found: Ancestors, sites: Sites, site: str, parents: Parents) -> None:
    """Noise comes from the prior, which is wrong for a site that data inform."""
    rows, missing = sites.values[site].shape, set(found.missing) - {SEED}
    observed = sites.values.keys() - set(sites.latent)
    informed = {name for other in observed - {site} for name in _reach(parents, other, missing)}
    if site in observed:
        informed |= {name for name in missing if name in parents(name)}
    # A discrete site that rows share, such as a change point, has no draws if it was enumerated.
    for name in sites.discrete:
        if sites.values[name].size < math.prod(rows) or (rows and not sites.values[name].shape):
            informed.add(name)
    if refused := sorted(informed & missing):
        raise ValueError(
            f"draws lack {listed(refused)}, which data may inform, so it can't be simulated from "
            "its prior. Add its draws: Predictive(..., infer_discrete=True) gives those of an "
            "enumerated site. If it is new, give each row its own, and leave the outcomes None"
        )
    for name in sorted(set(found.partial) - sites.scanned):
        for start, size in zip(found.draws[name].shape[1:], sites.values[name].shape, strict=True):
            if start < size and size in rows:
                warnings.warn(
                    f"the first {start} of the {size} values of {name!r} are taken to be those "
                    f"of the fit. If all the rows are new, leave {name!r} out of draws",
                    stacklevel=4,
                )


def _blank(dtype: Any) -> Any:
    """What marks a value that the draws don't cover. They hold no such value themselves."""
    return jnp.iinfo(dtype).min if jnp.issubdtype(dtype, jnp.integer) else -jnp.inf


def _continued(name: str, p: dist.Distribution, value: Array, fresh: Array, start: Shape) -> Array:
    """`value` with its blanks filled by a draw from `p`, given the part that is known.

    For a normal with covariance L Lᵀ whose first n values are known, that draw is
    fresh + L[:, :n] L[:n, :n]⁻¹ (known − fresh[:n]).
    """
    family, blank = unwrap(p)[0], value == _blank(value.dtype)
    if family.event_dim and start[-family.event_dim :] != family.event_shape:
        n = start[-1]
        gap = jnp.where(blank, 0, value - fresh)[..., :n, None]
        if isinstance(family, dist.GaussianRandomWalk):
            fresh += gap[..., -1, :]
        elif isinstance(family, dist.MultivariateNormal):
            tril = jnp.broadcast_to(family.scale_tril, (*fresh.shape, fresh.shape[-1]))
            white = solve_triangular(tril[..., :n, :n], gap, lower=True)
            fresh += jnp.matmul(tril[..., :n], white, precision="highest")[..., 0]
        else:
            raise ValueError(
                f"draws of {name!r} cover only the start of a {type(family).__name__}, which "
                "can't be continued: give the new part a site of its own, or write it with scan"
            )
    return jnp.where(blank, fresh, value)
