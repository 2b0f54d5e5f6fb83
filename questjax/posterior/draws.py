"""The draws of a model's sites, and the checks that they must pass."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from questjax.densities.arguments import is_traced, require
from questjax.posterior.sites import Sites, listed

# Rounding by more than this share of a coordinate's spread changes what its draws say.
MAX_ROUNDING = 0.03


def require_draws(draws: Any, sites: Sites) -> None:
    """Refuse what is no dict of draws, such as a sampler or the parameters of a guide."""
    if not isinstance(draws, Mapping):
        raise ValueError(
            "draws must be a dict from site names to arrays, such as mcmc.get_samples() or "
            f"guide.sample_posterior(...), not {type(draws).__name__}"
        )
    of_a_guide = any(str(name).endswith("_loc") for name in draws)
    if of_a_guide and not any(name in draws for name in sites.latent):
        raise ValueError(
            f"draws hold a guide's parameters, {listed(draws)}: pass guide.sample_posterior(key, "
            "svi_result.params, sample_shape=(1000,)), or guide.median(svi_result.params) for "
            "AutoDelta's one point"
        )


def read_draws(
    draws: Mapping[str, Any], sites: Sites, names: Iterable[str], *, may_grow: bool = False
) -> dict[str, Any]:
    """The draws of the sites in `names`, each with shape (chain, draw, *site).

    If the sites `may_grow`, their draws may cover only the start of an axis.
    """
    names = list(names)
    if missing := [name for name in names if name not in draws]:
        raise ValueError(lacking(missing, draws))
    grouped = {name: _read_site(name, draws[name], sites.values[name], may_grow) for name in names}
    counts = {name: array.shape[:2] for name, array in grouped.items()}
    if len(set(counts.values())) > 1:
        raise ValueError(f"draws must have the same (chains, draws) at every site, not {counts}")
    return grouped


def lacking(missing: Iterable[str], draws: Mapping[str, Any]) -> str:
    return (
        f"draws lack the latent sites {listed(missing)}; they hold {listed(draws)}. "
        "A site is latent unless model_args or model_kwargs give its observed value"
    )


def is_start(shape: tuple[int, ...], site: tuple[int, ...]) -> bool:
    """Whether draws of this `shape` cover the start of a site's axes, and not all of them."""
    own = shape[len(shape) - len(site) :]
    fits = len(shape) > len(site) and all(n <= full for n, full in zip(own, site, strict=True))
    return fits and own != site


def _read_site(name: str, values: Any, site: jax.ShapeDtypeStruct, may_grow: bool) -> Any:
    array: Any = jnp.asarray(values) if is_traced(values) else np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"draws of {name!r} must be real numbers, not {array.dtype}")
    # With no leading axis they are one draw, such as a maximum of the posterior.
    leading = array.ndim - site.ndim
    fits = array.shape[leading:] == site.shape or (may_grow and is_start(array.shape, site.shape))
    if leading not in (0, 1, 2) or not fits:
        advice = f". For new rows or groups, leave {name!r} out of draws and pass key="
        raise ValueError(
            f"draws of {name!r} have shape {array.shape}, but with these model_args the site has "
            f"shape {site.shape}: they need that shape after (draws,) or (chains, draws)"
            + (advice if may_grow and site.ndim else "")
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
