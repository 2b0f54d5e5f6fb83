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

from questjax.posterior.draws import is_start, lacking, read_draws
from questjax.posterior.parameters import Shape, unwrap
from questjax.posterior.sites import (
    SEED,
    Model,
    Parents,
    Sites,
    check_params,
    find_parents,
    listed,
    run,
)


class Ancestors(NamedTuple):
    """The sites that must have values before one site has a distribution."""

    draws: dict[str, Any]  # with one leading axis
    grown: list[str]  # those whose draws cover only their start
    missing: list[str]  # those with no draws; the seed may be one

    @property
    def is_noisy(self) -> bool:
        return bool(self.grown or self.missing)


def find_ancestors(
    model: Model, sites: Sites, site: str, draws: Mapping[str, Any], *, has_key: bool
) -> Ancestors:
    """The parents of `site`, and in turn those of any that the draws don't fix."""
    parents = find_parents(model, sites)
    held = {name for name in sites.latent if name in draws}
    started = {name for name in held if is_start(np.shape(draws[name]), sites.values[name].shape)}
    # Whole draws of an outcome are predictions, perhaps at other inputs.
    if site in held - started and not any(
        site in parents(other) for other in sites.values if other != site
    ):
        held.remove(site)
    names = _reach(parents, site, set(sites.latent) - (held - started))
    check_params(sites, names)
    given = [name for name in sites.latent if name in names and name in held]
    grouped = read_draws(draws, sites, given, may_grow=True)
    found = Ancestors(
        {name: a.reshape(math.prod(a.shape[:2]), *a.shape[2:]) for name, a in grouped.items()},
        sorted(names & started),
        sorted(names - held - sites.params.keys()),
    )
    forgotten = set(found.missing) - {site, SEED}
    if forgotten and not found.draws:
        raise ValueError(lacking(sorted(forgotten), draws))
    if found.is_noisy and not has_key:
        raise ValueError(_needs_key(found, sites, site, draws))
    for doubt in _doubts(found, sites, site, parents):
        warnings.warn(doubt, stacklevel=3)
    return found


def distribution_of(
    model: Model, sites: Sites, site: str, ancestors: Ancestors
) -> Callable[[dict[str, Array], Any], dist.Distribution]:
    """The distribution of `site` as a function of one draw, and of a seed for the noise."""
    unused = set(sites.latent) - ancestors.draws.keys() - set(ancestors.missing)
    starts = {name: ancestors.draws[name].shape[1:] for name in ancestors.grown}

    def simulate(message: dict[str, Any]) -> Array | None:
        name = message["name"]
        if message["type"] != "sample" or name not in (*starts, *ancestors.missing):
            return None
        options = {option: message["kwargs"][option] for option in ("rng_key", "sample_shape")}
        try:
            fresh = message["fn"](**options)
        except NotImplementedError:
            raise ValueError(f"draws must hold all of {name!r}: it can't be sampled") from None
        if name not in starts:
            return fresh
        return _continued(name, message["fn"], message["value"], fresh, starts[name])

    def distribution(draw: dict[str, Array], seed: Any) -> dist.Distribution:
        values = {name: jnp.zeros_like(sites.values[name]) for name in sorted(unused)} | draw
        for name in starts:
            blank = jnp.full_like(sites.values[name], _blank(draw[name].dtype))
            values[name] = blank.at[tuple(map(slice, starts[name]))].set(draw[name])
        return run(model, values, seed, simulate)[site]["fn"]

    return distribution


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
        for name in found.grown
    ]
    if {site, SEED} & set(found.missing):
        reasons.append(f"{site!r} depends on earlier outcomes or other values that are sampled")
    if others := [name for name in found.missing if name not in (site, SEED)]:
        reasons.append(lacking(others, draws))
    return (
        f"{'. '.join(reasons)}. If what is left open is noise, such as later steps, a new group's "
        "effect or an enumerated site, pass key=jax.random.key(0) to simulate it"
    )


def _doubts(found: Ancestors, sites: Sites, site: str, parents: Parents) -> list[str]:
    """Where simulating is right only if the user means one of two things."""
    rows, missing = sites.values[site].shape, set(found.missing) - {SEED}
    doubts = []
    for name in set(found.grown) - sites.scanned:
        for start, size in zip(found.draws[name].shape[1:], sites.values[name].shape, strict=True):
            if start < size and size in rows:
                doubts.append(
                    f"the first {start} of the {size} values of {name!r} are taken to be those "
                    f"of the fit. If all the rows are new, leave {name!r} out of draws"
                )
    observed = sites.values.keys() - set(sites.latent)
    informed = {name for other in observed - {site} for name in _reach(parents, other, missing)}
    if site in observed:
        informed |= {name for name in missing if name in parents(name)}
    informed |= {
        name for name in sites.discrete if math.prod(sites.values[name].shape) < math.prod(rows)
    }
    if ignored := sorted(informed & missing):
        doubts.append(
            f"{listed(ignored)} is simulated from its prior, whatever data say of it. If any do, "
            "add its draws: Predictive(..., infer_discrete=True) gives those of an enumerated site"
        )
    return doubts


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
            fresh += (tril[..., :n] @ solve_triangular(tril[..., :n, :n], gap, lower=True))[..., 0]
        else:
            raise ValueError(
                f"draws of {name!r} cover only the start of a {type(family).__name__}, which "
                "can't be continued: give the new part a site of its own, or write it with scan"
            )
    return jnp.where(blank, fresh, value)
