"""A site's distribution under each posterior draw, as members for `uncertainty`."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution

from questjax.densities import structure
from questjax.densities.arguments import is_traced
from questjax.densities.predictive import predictive
from questjax.posterior.draws import require_draws
from questjax.posterior.noise import distribution_of, find_ancestors
from questjax.posterior.parameters import Shape, unwrap
from questjax.posterior.simulation import COMPONENTS, check_options, simulate
from questjax.posterior.sites import bind, find_sites, listed
from questjax.posterior.stacking import ByDraw, Draw, Layout, find_layout, stacks_rightly, unless

NORMALS = dist.MultivariateNormal, dist.LowRankMultivariateNormal, dist.GaussianRandomWalk


def posterior_members(
    model: Callable,
    draws: Mapping[str, Any],
    *,
    site: str,
    model_args: tuple = (),
    model_kwargs: Mapping[str, Any] | None = None,
    key: Array | None = None,
    components: int = COMPONENTS,
    joint: bool | None = None,
) -> Distribution:
    """The distribution of `site` under each draw, with the draws on a new last batch axis.

    `model_args` and `model_kwargs` hold the new inputs. `draws` maps each latent site to an array
    of shape (draws, ...) or (chains, draws, ...); other entries are ignored. The result is of the
    site's own family, without its plates, mask and `to_event`. `joint=True` keeps the `to_event`,
    and `joint=False` takes a multivariate normal or Student-t apart too, into its margins.

    What the model samples and the draws don't fix, such as earlier outcomes or a new group's
    effect, is noise. It needs a `key`, and each member is then a mixture of `components` over it.

    >>> import numpyro
    >>> def model(x, y=None):
    ...     slope = numpyro.sample("slope", dist.Normal())
    ...     numpyro.sample("y", dist.Normal(slope * x, 0.5), obs=y)
    >>> draws, x = {"slope": np.array([1.0, 2.0, 3.0])}, np.array([1.0, 10.0])
    >>> posterior_members(model, draws, site="y", model_args=(x,)).mean.tolist()
    [[1.0, 2.0, 3.0], [10.0, 20.0, 30.0]]
    """
    check_options(key, components)
    bound = bind(model, model_args, model_kwargs)
    sites = find_sites(bound)
    require_draws(draws, sites)
    if site not in sites.values:
        raise ValueError(
            f"site {site!r} is not a sample site of the model, which has {listed(sites.values)}"
        )
    ancestors = find_ancestors(bound, sites, site, draws, has_key=key is not None)
    if not ancestors.draws:
        raise ValueError(
            f"site {site!r} has the same distribution under every draw, so it has no members"
        )
    distribution = distribution_of(bound, sites, site, ancestors)
    flat = ancestors.draws
    layout = find_layout(lambda draw, seed: _outcome(distribution(draw, seed), joint), flat)
    sound = stacks_rightly(layout, flat)
    if not is_traced(sound) and not sound:
        return _by_draw(layout, flat, ancestors.is_noisy)
    if key is not None and any(layout.noisy):
        return predictive(simulate(key, layout, flat, sites, components, sound))
    if ancestors.is_noisy:
        raise ValueError("model has a seed of its own, so key can't vary its noise: remove that")
    arrays = unless(sound, layout.steady_arrays(flat, sites.batch_size))
    return layout.stack(arrays, (len(next(iter(flat.values()))),))


def _outcome(p: Distribution, joint: bool | None) -> tuple[Distribution, Shape]:
    """The family whose event is what counts as one outcome, and the shape of all its rows."""
    family, rows = unwrap(p)
    if joint and p.event_dim > family.event_dim:
        return family.expand(rows).to_event(p.event_dim - family.event_dim), p.batch_shape
    if joint is None or joint or not family.event_dim:
        return family, rows
    if structure.behaves_as(family, *NORMALS):
        return dist.Normal(family.mean, jnp.sqrt(family.variance)), p.shape()
    if structure.behaves_as(family, dist.MultivariateStudentT):
        scale = jnp.linalg.norm(family.scale_tril, axis=-1)
        return dist.StudentT(family.df[..., None], family.loc, scale), p.shape()
    raise ValueError(f"joint=False needs a normal or a Student-t, not a {type(family).__name__}")


def _by_draw(layout: Layout, draws: Draw, is_noisy: bool) -> Distribution:
    bounds = vars(layout.family.support).values()
    if is_noisy or any(isinstance(bound, Array | np.ndarray) for bound in bounds):
        raise ValueError(
            f"site is a {type(layout.family).__name__} whose parameters cannot take a member axis: "
            "keep them in attributes, let them broadcast against its batch_shape, and give "
            "arg_constraints for those with more axes"
        )
    return ByDraw(layout, draws)
