"""The draws of a model's sites, and the checks that they must pass."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from questjax.densities.arguments import numbers, require
from questjax.draws import containers
from questjax.posterior.sites import Model, Sites, Trace, find_sites, listed
from questjax.runtime import Shape, tracing

# Rounding by more than this share of a coordinate's spread changes what its draws say.
MAX_ROUNDING = 0.03
# Far above the rounding of two routes to one value, far below the effect of a wrong parameter.
RELATIVE_ROUNDING = 1e-5

# Values by site name: of one draw, or of many on a first axis.
Draws = dict[str, Any]


class Posterior(NamedTuple):
    """A model with its arguments and params in place, and all that the user's draws hold."""

    model: Model
    sites: Sites
    draws: Mapping[str, Any]
    weights: Any


def open_posterior(model: Model, draws: Any) -> Posterior:
    """Read a dict of arrays, or any container that `qj.summary` reads."""
    sites, weights = find_sites(model), None
    if not isinstance(draws, Mapping) or any(hasattr(each, "dims") for each in draws.values()):
        variables, weights = containers.variables(draws)
        # As one chain, so that no axis of a site can be taken for one of draws.
        draws = {name: array[None] for name, array in variables.items()}
    if others := {*containers.WEIGHTS, *containers.LOG_WEIGHTS} & draws.keys() - sites.names:
        raise ValueError(
            f"draws hold {listed(others)}, which is no site and may be their weights: take it "
            "out, and give weights to qj.Ensemble(members, weights) or resample the draws by them"
        )
    if any(str(name).endswith("_loc") for name in draws) and not draws.keys() & sites.latent:
        raise ValueError(
            f"draws hold a guide's parameters, {listed(draws)}: pass guide.sample_posterior(key, "
            "svi_result.params, sample_shape=(1000,)), or guide.median(svi_result.params) for "
            "AutoDelta's one point"
        )
    if params := {name: draws[name] for name in sites.params if name in draws}:
        for name, value in params.items():
            if jax.tree.map(np.shape, value) != jax.tree.map(np.shape, sites.params[name]):
                raise ValueError(f"draws must hold one value of param {name!r}, in its own shape")
        model = handlers.substitute(model, params)
        sites = find_sites(model)
    return Posterior(model, sites, draws, weights)


def read_draws(posterior: Posterior, names: Iterable[str], *, partial: bool = False) -> Draws:
    """The draws of the sites in `names`, chain after chain on one first axis.

    If they may be `partial`, they need cover only the start of a site's axes.
    """
    _, sites, draws, _ = posterior
    if missing := [name for name in names if name not in draws]:
        raise ValueError(lacking(missing, draws))
    grouped = {name: _read_site(name, draws[name], sites.values[name], partial) for name in names}
    counts = {name: array.shape[:2] for name, array in grouped.items()}
    if len(set(counts.values())) > 1:
        raise ValueError(f"draws must have the same (chains, draws) at every site, not {counts}")
    return {name: a.reshape(math.prod(a.shape[:2]), *a.shape[2:]) for name, a in grouped.items()}


def count(draws: Draws) -> int:
    return len(next(iter(draws.values())))


def spaced(draws: Draws, number: int) -> Draws:
    """So many of the draws, evenly spaced."""
    chosen = np.linspace(0, count(draws) - 1, number).astype(int)
    return {name: array[chosen] for name, array in draws.items()}


def lacking(missing: Iterable[str], draws: Mapping[str, Any]) -> str:
    return (
        f"draws lack the latent sites {listed(missing)}; they hold {listed(draws)}. "
        "A site is latent unless model_args or model_kwargs give its observed value"
    )


def is_partial(shape: Shape, site: Shape) -> bool:
    """Whether draws of this `shape` cover the start of a site's axes, and not all of them."""
    own = shape[len(shape) - len(site) :]
    fits = len(shape) > len(site) and all(n <= full for n, full in zip(own, site, strict=True))
    return fits and own != site


def check_params(
    posterior: Posterior, used: Iterable[str], draws: Draws, trace_of: Callable[[Draws], Trace]
) -> Any:
    """Refuse to use a `numpyro.param` with no value: NumPyro would silently take the first one.

    `LocScaleReparam()` leaves one that MCMC never changes. Its first value will do if it gives the
    draws of the centred site. Under `jit` the result says whether it does.
    """
    agree = True
    for name in sorted(posterior.sites.params.keys() & set(used)):
        site = name.removesuffix("_centered")
        decentered = f"{site}_decentered"
        if decentered in posterior.sites.latent and decentered not in draws:
            continue  # A simulated site has one distribution, however it is centred.
        advice = "After SVI, pass draws | svi_result.params as the draws"
        message = (
            f"model has no value for its numpyro.param {name!r}, and draws don't confirm the "
            f"first one. {advice}. After MCMC, which leaves it as it was, substitute that value"
        )
        if (
            decentered not in draws
            or np.size(posterior.draws.get(site, ())) != draws[decentered].size
        ):
            raise ValueError(message)
        centred = numbers(posterior.draws[site], f"draws of {site!r}")
        agree &= _reproduces(trace_of, draws, site, centred.reshape(draws[decentered].shape))
        require(agree, np.all, message)
        # NumPyro's guides work out the centred site with the first value too, whatever they learnt.
        warnings.warn(
            f"LocScaleReparam's {name!r} is taken as 0.5, which is right after MCMC; "
            f"LocScaleReparam(0.5) says so and silences this. {advice}",
            stacklevel=3,
        )
    return agree


def _reproduces(trace_of: Callable, draws: Draws, site: str, recorded: Any) -> Any:
    """Whether the model gives the `recorded` values of a deterministic site, at a few draws."""

    def compare(some: Draws) -> jax.Array:
        want = some.pop(site)
        got = jax.vmap(lambda draw: trace_of(draw)[site]["value"])(some)
        error = abs(got[tuple(map(slice, want.shape))] - want)
        return jnp.all(error <= MAX_ROUNDING * want.std(0) + RELATIVE_ROUNDING * abs(want).max(0))

    return tracing.call(compare, spaced(draws | {site: recorded}, 8))


def _read_site(name: str, values: Any, site: jax.ShapeDtypeStruct, partial: bool) -> Any:
    """With shape (chain, draw, *site)."""
    array = numbers(values, f"draws of {name!r}")
    # With no leading axis they are one draw, such as a maximum of the posterior.
    leading = array.ndim - site.ndim
    fits = array.shape[leading:] == site.shape or (partial and is_partial(array.shape, site.shape))
    if leading not in (0, 1, 2) or not fits:
        advice = f". For new rows or groups, leave {name!r} out of draws and pass key="
        raise ValueError(
            f"draws of {name!r} have shape {array.shape}, but with these model_args the site has "
            f"shape {site.shape}: they need that shape after (draws,) or (chains, draws)"
            + (advice if partial and site.ndim else "")
        )
    if 0 in array.shape[:leading]:
        raise ValueError(f"draws of {name!r} are empty")
    array = array[(None,) * (2 - leading)]
    require(array, np.isfinite, f"draws of {name!r} hold NaN or infinity")
    if not jnp.issubdtype(site.dtype, jnp.integer):
        require(
            array,
            lambda exact: _survives_rounding(exact.astype(float), site.dtype),
            f"draws of {name!r} lose their spread in {site.dtype}: call jax.config.update("
            "'jax_enable_x64', True), or centre and scale the site in the model",
        )
    return array.astype(site.dtype)


def _survives_rounding(exact: np.ndarray, dtype: Any) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        lost = (exact - exact.astype(dtype)).std((0, 1))
    return (lost <= MAX_ROUNDING * exact.std((0, 1))) | (np.ptp(exact, axis=(0, 1)) == 0)
