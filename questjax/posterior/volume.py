"""The volume of a posterior's highest density regions, in the model's own coordinates."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float
from numpyro import handlers
from numpyro.infer.util import constrain_fn, log_density, potential_energy, unconstrain_fn

from questjax.posterior import pool as pooled
from questjax.posterior.proposal import Points, fit_proposal
from questjax.posterior.sites import (
    Model,
    Sites,
    bind,
    find_parents,
    find_sites,
    listed,
    read_draws,
    require_mapping,
)

# Enough that the threshold's noise, not the proposal's, dominates with a few thousand draws.
SAMPLES = 16_384
MIN_SAMPLES = 100
# Each half of the draws must fit a full scale matrix, and show an autocorrelation.
MIN_DRAWS_PER_COORDINATE = 4
MIN_DRAWS = 50
# The halves are alternate blocks: short enough that both see every peak that the chains visit,
# long enough to be nearly independent.
BLOCKS = 16
# Nats between neighbouring floats, past which rounding blurs the edge of a region.
MAX_ROUNDING_OF_LOG_DENSITY = 0.1


class PosteriorVolume(NamedTuple):
    """A Monte Carlo estimate. Each field has the shape of `alpha`."""

    log_volume: Float[Array, "*alpha"]
    standard_error: Float[Array, "*alpha"]  # of `log_volume`
    effective_points: Float[Array, "*alpha"]  # the effective sample size of the weights
    reliable: Bool[Array, "*alpha"]  # where false, a RuntimeWarning has said why


def posterior_volume(
    key: Array,
    model: Callable,
    draws: Mapping[str, Any],
    alpha: ArrayLike,
    *,
    model_args: tuple = (),
    model_kwargs: Mapping[str, Any] | None = None,
    samples: int = SAMPLES,
) -> PosteriorVolume:
    """The log volume of the smallest region that holds 1 − α of the posterior.

    The volume is over all latent sites, in their constrained coordinates. `model_args` and
    `model_kwargs` are those that gave the draws, observations included. `draws` has shape
    (draws, ...) or (chains, draws, ...) at each site, in the order of sampling. The model is
    evaluated once at each draw and at `samples` more points. This runs eagerly only.

    >>> import numpyro, numpyro.distributions as dist
    >>> def model():
    ...     numpyro.sample("rate", dist.Exponential(1.0))
    >>> draws = {"rate": np.random.default_rng(0).exponential(size=4000)}
    >>> got = posterior_volume(jax.random.key(0), model, draws, 0.1)
    >>> bool(abs(got.log_volume - np.log(-np.log(0.1))) < 3 * got.standard_error < 0.1)
    True
    """
    alphas = np.asarray(alpha, float)
    if not np.all((alphas > 0) & (alphas < 1)):
        raise ValueError(f"alpha must lie strictly between 0 and 1, not {alpha}")
    pool, doubts = _pool(key, bind(model, model_args, model_kwargs), draws, samples)
    return _report([pooled.alpha_volume(pool, a) for a in alphas.flat], doubts, alphas.shape)


def integrated_posterior_volume(
    key: Array,
    model: Callable,
    draws: Mapping[str, Any],
    *,
    trim: float = 0.0,
    model_args: tuple = (),
    model_kwargs: Mapping[str, Any] | None = None,
    samples: int = SAMPLES,
) -> PosteriorVolume:
    """The log of the posterior's α-volume integrated over α in (`trim`, 1).

    The other arguments are those of `posterior_volume`.
    """
    if np.ndim(trim) or not 0 <= trim < 1:
        raise ValueError(f"trim must be a number in [0, 1), not {trim}")
    pool, doubts = _pool(key, bind(model, model_args, model_kwargs), draws, samples)
    return _report([pooled.integrated_volume(pool, trim)], doubts, ())


def _report(
    estimates: list[pooled.Estimate], doubts: list[str], shape: tuple[int, ...]
) -> PosteriorVolume:
    reasons = dict.fromkeys(doubts + [doubt for each in estimates for doubt in each.doubts])
    if reasons:
        message = f"the posterior's volume is unreliable: {'; '.join(reasons)}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    columns = (
        [each.log_volume for each in estimates],
        [each.standard_error for each in estimates],
        [each.effective_points for each in estimates],
        [not (doubts or each.doubts) for each in estimates],
    )
    return PosteriorVolume(*(jnp.asarray(np.reshape(column, shape)) for column in columns))


def _pool(
    key: Array, model: Model, draws: Mapping[str, Any], samples: int
) -> tuple[pooled.Pool, list[str]]:
    """The draws pooled with samples from a proposal, and any reasons to distrust them."""
    require_mapping(draws)
    if not isinstance(samples, int | np.integer) or samples < MIN_SAMPLES:
        raise ValueError(f"samples must be a whole number of at least {MIN_SAMPLES}, not {samples}")
    rng = _generator(key)
    sites = find_sites(model)
    if sites.discrete:
        raise ValueError(
            f"model has discrete latent sites, {listed(sites.discrete)}, which have no volume: "
            "sum them out, or give their observed values in model_args"
        )
    if not sites.latent:
        raise ValueError("model has no latent sites, so it has no posterior")
    find_parents(model, sites, ())
    grouped = read_draws(draws, sites, sites.latent)
    chains, length = grouped[sites.latent[0]].shape[:2]
    # Seeded, as NumPyro's samplers do, for models that initialise a network.
    free, evaluate = _unconstrain(lambda: handlers.seed(model, 0)(), sites, grouped)

    points, log_proposal = _propose(rng, free, samples)
    height, free_height = evaluate(points)
    usable = np.isfinite(height) & np.isfinite(free_height)
    if bad := np.count_nonzero(~usable[: len(free)]):
        raise ValueError(
            f"the model's log density is not finite at {bad} of the draws: check that model_args "
            "are those that gave them, and hold no NaN"
        )
    pool = pooled.make_pool(
        (chains, length),
        np.where(usable, height.astype(float), -np.inf),
        np.where(usable, free_height - log_proposal, -np.inf),
    )
    doubts = pooled.doubts_about(pool)
    if np.spacing(np.median(np.abs(height[: len(free)]))) > MAX_ROUNDING_OF_LOG_DENSITY:
        doubts.append(f"the log density is too large for {height.dtype}: use JAX's x64 mode")
    return pool, doubts


def _generator(key: Array) -> np.random.Generator:
    try:
        return np.random.default_rng(np.asarray(jax.random.key_data(key)))
    except TypeError as error:
        raise ValueError(
            "key must be a JAX key, such as jax.random.key(0), outside jit and vmap"
        ) from error


def _unconstrain(
    model: Model, sites: Sites, grouped: dict[str, Array]
) -> tuple[Points, Callable[[Points], tuple[np.ndarray, np.ndarray]]]:
    """The draws as points of an unbounded space, and a function of such points.

    That function gives the log density in the model's coordinates, and in the unbounded ones.
    """
    flat = {name: np.reshape(array, (-1, *array.shape[2:])) for name, array in grouped.items()}
    try:
        by_site = _in_batches(lambda draw: unconstrain_fn(model, (), {}, draw), sites)(flat)
    except NotImplementedError as error:
        raise ValueError(f"model has a latent site whose support has no volume: {error}") from None
    columns = {name: array.reshape(len(array), -1) for name, array in sorted(by_site.items())}
    _require_enough(np.hstack(list(columns.values())))
    free = np.hstack([_spread_out(name, array) for name, array in columns.items()])
    _, unravel = ravel_pytree({name: array[0] for name, array in by_site.items()})

    def heights(point: Array) -> tuple[Array, Array]:
        values = unravel(point)
        height, _ = log_density(model, (), {}, constrain_fn(model, (), {}, values))
        return height, -potential_energy(model, (), {}, values)

    evaluate = _in_batches(heights, sites)
    return free.astype(float), lambda points: evaluate(points.astype(free.dtype))


def _require_enough(free: Points) -> None:
    distinct, dimension = len(np.unique(free, axis=0)), free.shape[1]
    needed = max(MIN_DRAWS, MIN_DRAWS_PER_COORDINATE * (dimension + 1))
    if distinct < needed:
        raise ValueError(
            f"too few draws: a posterior of dimension {dimension} needs at least {needed} "
            f"distinct draws, and draws holds {distinct}"
        )


def _spread_out(name: str, free: Points) -> Points:
    """Check a site's unbounded draws, and bring in those that were rounded onto a bound."""
    if np.isnan(free).any():
        raise ValueError(f"draws of {name!r} lie outside the site's support")
    finite = np.isfinite(free)
    low = free.min(0, where=finite, initial=np.inf)
    high = free.max(0, where=finite, initial=-np.inf)
    if not np.all(low < high):
        raise ValueError(f"draws of {name!r} never vary, so they are not from a density")
    return free.clip(low, high)


def _in_batches(function: Callable, sites: Sites) -> Callable:
    """`function` mapped over the first axis, from host arrays to host arrays."""
    batched = jax.jit(jax.vmap(function))

    def mapped(inputs: Any) -> Any:
        count, size = len(jax.tree.leaves(inputs)[0]), sites.batch_size
        # The last batch wraps around, so that one compiled shape serves all.
        batches = np.arange(-(-count // size) * size).reshape(-1, size) % count
        outputs = [batched(jax.tree.map(lambda a, at=at: a[at], inputs)) for at in batches]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *outputs)

    return mapped


def _propose(rng: np.random.Generator, free: Points, samples: int) -> tuple[Points, np.ndarray]:
    """The draws followed by about `samples` new points, and the proposal's log density at each.

    A proposal is too high at the draws that it was fitted to. So there are two, each fitted to
    one half of the draws and pooled with the other.
    """
    first = np.arange(len(free)) * BLOCKS // len(free) % 2 == 0
    at_draws, new, at_new = np.empty(len(free)), [], []
    for half in (first, ~first):
        proposal = fit_proposal(free[~half], free[half])
        at_draws[half] = proposal.log_prob(free[half])
        new.append(proposal.sample(rng, round(samples * half.mean())))
        at_new.append(proposal.log_prob(new[-1]))
    return np.vstack([free, *new]), np.concatenate([at_draws, *at_new])
