"""A site's distribution under each posterior draw, as members for `uncertainty`."""

from collections.abc import Callable, Mapping
from typing import Any

from jax import Array
from numpyro.distributions import Distribution

from questjax.densities.ensemble import Ensemble, predictive
from questjax.posterior.draws import check_params, count, open_posterior
from questjax.posterior.members.ancestors import find_ancestors, trace_function
from questjax.posterior.members.outcomes import outcome, without_censoring
from questjax.posterior.members.simulation import COMPONENTS, check_options, simulate
from questjax.posterior.members.stacking import PerDraw, can_stack, find_layout, nan_unless
from questjax.posterior.sites import bind, listed
from questjax.runtime import if_known


def posterior_members(
    model: Callable,
    draws: Any,
    *,
    site: str,
    model_args: tuple = (),
    model_kwargs: Mapping[str, Any] | None = None,
    key: Array | None = None,
    components: int = COMPONENTS,
    joint: bool | None = None,
) -> Distribution | Ensemble:
    """The distribution of `site` under each draw, with the draws on a new last batch axis.

    `model_args` and `model_kwargs` hold the new inputs. `draws` maps each latent site to an array
    of shape (draws, ...) or (chains, draws, ...), or is a sampler, an ArviZ posterior or a frame.
    The result is of the site's own family, without its plates, mask, censoring and `to_event`; if
    the draws carry weights, it is an `Ensemble`. `joint=True` keeps the `to_event`, and
    `joint=False` takes a multivariate normal or Student-t apart too, into its margins.

    What the model samples and the draws don't fix, such as earlier outcomes or a new group's
    effect, is noise. It needs a `key`, and each member is then a mixture of `components` over it.

    >>> import numpy as np, numpyro, numpyro.distributions as dist
    >>> def model(x, y=None):
    ...     slope = numpyro.sample("slope", dist.Normal())
    ...     numpyro.sample("y", dist.Normal(slope * x, 0.5), obs=y)
    >>> draws, x = {"slope": np.array([1.0, 2.0, 3.0])}, np.array([1.0, 10.0])
    >>> posterior_members(model, draws, site="y", model_args=(x,)).mean.tolist()
    [[1.0, 2.0, 3.0], [10.0, 20.0, 30.0]]
    """
    check_options(key, components)
    posterior = open_posterior(without_censoring(bind(model, model_args, model_kwargs)), draws)
    sites = posterior.sites
    if site not in sites.values:
        raise ValueError(
            f"site {site!r} is not a sample site of the model, which has {listed(sites.values)}"
        )
    ancestors = find_ancestors(posterior, site, has_key=key is not None)
    trace_of = trace_function(posterior, ancestors)
    confirmed = check_params(posterior, ancestors.params, ancestors.draws, trace_of)
    draws = nan_unless(confirmed, ancestors.draws)
    layout = find_layout(lambda *run: outcome(trace_of(*run)[site]["fn"], joint), draws)
    stackable = can_stack(layout, draws)
    if not if_known(stackable, bool, True):
        members = PerDraw(layout, draws, ancestors.is_noisy)
    elif key is not None and any(layout.noisy):
        members = predictive(simulate(key, layout, draws, sites, components, stackable))
    elif ancestors.is_noisy:
        raise ValueError("model has a seed of its own, so key can't vary its noise: remove that")
    else:
        arrays = layout.noise_free_arrays(draws, sites.batch_size)
        members = layout.stack(nan_unless(stackable, arrays), (count(draws),))
    return members if posterior.weights is None else Ensemble(members, posterior.weights)
