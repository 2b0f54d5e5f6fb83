"""The volume of a posterior's highest density regions, in the model's own coordinates."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float
from numpyro import handlers

from questjax.posterior.draws import check_params, open_posterior, read_draws
from questjax.posterior.sites import Model, bind, find_parents, listed, run
from questjax.posterior.volume import estimates
from questjax.posterior.volume.estimates import Estimate, Pool
from questjax.posterior.volume.proposal import Points, fit_proposal
from questjax.posterior.volume.unconstrained import LogDensities, unconstrain

# Enough that the threshold's noise, not the proposal's, dominates with a few thousand draws.
SAMPLES = 16_384
MIN_SAMPLES = 100
# The halves are alternate blocks: short enough that both see every peak that the chains visit,
# long enough to be nearly independent.
BLOCKS = 16
# Nats between neighbouring floats, past which rounding blurs the edge of a region.
MAX_ROUNDING_OF_LOG_DENSITY = 0.1
# So many ranges of the draws away, even a Cauchy density has fallen by several nats. The steps are
# uneven, so that some land near the peaks of a periodic one.
FAR = np.geomspace(30, 1000, 12)


class PosteriorVolume(NamedTuple):
    """A Monte Carlo estimate. Each field has the shape of `alpha`."""

    log_volume: Float[Array, "*alpha"]
    standard_error: Float[Array, "*alpha"]  # of `log_volume`
    effective_points: Float[Array, "*alpha"]  # the effective sample size of the weights
    reliable: Bool[Array, "*alpha"]  # where false, the estimate is NaN and a warning says why


def posterior_volume(
    key: Array,
    model: Callable,
    draws: Any,
    alpha: ArrayLike,
    *,
    model_args: tuple = (),
    model_kwargs: Mapping[str, Any] | None = None,
    samples: int = SAMPLES,
) -> PosteriorVolume:
    """The log volume of the smallest region that holds 1 − α of the posterior.

    The volume is over all latent sites, in their constrained coordinates. `model_args` and
    `model_kwargs` are those that gave the draws, observations included. `draws` are as for
    `posterior_members`, with no weights and in the order of sampling. The model is evaluated once
    at each draw and at `samples` more points. This runs eagerly only.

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
    pool, problems = _pool(key, bind(model, model_args, model_kwargs), draws, samples)
    return _report([estimates.alpha_volume(pool, a) for a in alphas.flat], problems, alphas.shape)


def integrated_posterior_volume(
    key: Array,
    model: Callable,
    draws: Any,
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
    pool, problems = _pool(key, bind(model, model_args, model_kwargs), draws, samples)
    return _report([estimates.integrated_volume(pool, trim)], problems, ())


def _report(found: list[Estimate], problems: list[str], shape: tuple[int, ...]) -> PosteriorVolume:
    if reasons := dict.fromkeys(sum((each.problems for each in found), problems)):
        message = f"the posterior's volume is unreliable, and so NaN: {'; '.join(reasons)}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    reliable = np.array([not (problems or each.problems) for each in found], bool)
    numbers = np.reshape([each[:3] for each in found], (-1, 3)).T
    columns = *np.where(reliable, numbers[:2], np.nan), numbers[2], reliable
    return PosteriorVolume(*(jnp.asarray(column.reshape(shape)) for column in columns))


def _pool(key: Array, model: Model, draws: Any, samples: int) -> tuple[Pool, list[str]]:
    """The draws pooled with samples from a proposal, and any reasons to distrust them."""
    if not isinstance(samples, int | np.integer) or samples < MIN_SAMPLES:
        raise ValueError(f"samples must be a whole number of at least {MIN_SAMPLES}, not {samples}")
    rng = _generator(key)
    model, sites, _, weights = posterior = open_posterior(model, draws)
    if weights is not None and np.ptp(weights):
        raise ValueError("draws carry weights, and a volume needs equal ones: resample by them")
    if sites.discrete:
        raise ValueError(
            f"model has discrete latent sites, {listed(sites.discrete)}, which have no volume: "
            "if the sampler enumerated them, pass the same draws with a model that sums them out "
            "itself, as dist.MixtureSameFamily does. If they are outcomes, give their observed "
            "values in model_args"
        )
    if not sites.latent:
        raise ValueError("model has no latent sites, so it has no posterior")
    draws = read_draws(posterior, sites.latent)
    if sites.params:
        used = set().union(*map(find_parents(model, sites), sites.values))
        check_params(posterior, used, draws, lambda draw: run(model, draw))
    # Seeded, as NumPyro's samplers do, for models that initialise a network.
    chain, evaluate = unconstrain(lambda: handlers.seed(model, 0)(), sites, draws)

    points, log_proposal = _propose(rng, chain, samples)
    log_density, log_target = evaluate(points)
    usable = np.isfinite(log_density) & np.isfinite(log_target)
    if bad := np.count_nonzero(~usable[: len(chain)]):
        raise ValueError(
            f"the model's log density is not finite at {bad} of the draws: check that model_args "
            "are those that gave them, and hold no NaN"
        )
    pool = estimates.make_pool(
        len(chain),
        np.where(usable, log_density.astype(float), -np.inf),
        np.where(usable, log_target - log_proposal, -np.inf),
    )
    problems = estimates.problems_of(pool)
    if np.spacing(np.median(np.abs(log_density[: len(chain)]))) > MAX_ROUNDING_OF_LOG_DENSITY:
        problems.append(f"the log density is too large for {log_density.dtype}: use JAX's x64 mode")
    if _never_falls(evaluate, chain, log_target[: len(chain)]):
        problems.append(
            "the density does not fall far from the draws, so the posterior is improper: give "
            "each site a proper prior, and a periodic one bounds that span one period"
        )
    return pool, problems


def _generator(key: Array) -> np.random.Generator:
    try:
        return np.random.default_rng(np.asarray(jax.random.key_data(key)))
    except TypeError as error:
        raise ValueError(
            "key must be a JAX key, such as jax.random.key(0), outside jit and vmap"
        ) from error


def _never_falls(evaluate: LogDensities, chain: Points, log_target: np.ndarray) -> bool:
    """Whether the density is as high far beyond the draws, along some axis, as at a typical one."""
    typical = np.argsort(log_target)[len(chain) // 2]
    steps = np.concatenate([FAR, -FAR])[:, None, None] * np.diag(np.ptp(chain, axis=0))
    _, far = evaluate(chain[typical] + steps.reshape(-1, chain.shape[1]))
    return bool(np.any(far[np.isfinite(far)] > log_target[typical] - 1))


def _propose(rng: np.random.Generator, chain: Points, samples: int) -> tuple[Points, np.ndarray]:
    """The draws followed by about `samples` new points, and the proposal's log density at each.

    A proposal is too high at the draws that it was fitted to. So there are two, each fitted to
    one half of the draws and pooled with the other.
    """
    first = np.arange(len(chain)) * BLOCKS // len(chain) % 2 == 0
    at_draws, new, at_new = np.empty(len(chain)), [], []
    for half in (first, ~first):
        proposal = fit_proposal(chain[~half], chain[half])
        at_draws[half] = proposal.log_prob(chain[half])
        new.append(proposal.sample(rng, round(samples * half.mean())))
        at_new.append(proposal.log_prob(new[-1]))
    return np.vstack([chain, *new]), np.concatenate([at_draws, *at_new])
