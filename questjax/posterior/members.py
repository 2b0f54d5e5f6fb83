"""A site's distribution under each posterior draw, as members for `uncertainty`."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import (
    Distribution,
    ExpandedDistribution,
    Independent,
    MaskedDistribution,
)
from numpyro.ops.provenance import eval_provenance

from questjax.densities.arguments import is_traced
from questjax.posterior.parameters import Shape, parameters, rebuild
from questjax.posterior.sites import (
    bind,
    find_parents,
    find_sites,
    listed,
    read_draws,
    require_mapping,
    run,
)

# Far above the rounding of two routes to one log density, far below a misplaced axis.
AGREEMENT = 1e-2

_CONSTANT = "site {!r} has the same distribution under every draw, so it has no members"


def posterior_members(
    model: Callable,
    draws: Mapping[str, Any],
    *,
    site: str,
    model_args: tuple = (),
    model_kwargs: Mapping[str, Any] | None = None,
) -> Distribution:
    """The distribution of `site` under each draw, with the draws on a new last batch axis.

    `model_args` and `model_kwargs` hold the new inputs. `draws` maps each latent site to an array
    of shape (draws, ...) or (chains, draws, ...); other entries are ignored. The result is of the
    site's own family, without its plates, mask and `to_event`.

    >>> import numpyro, numpyro.distributions as dist
    >>> def model(x, y=None):
    ...     slope = numpyro.sample("slope", dist.Normal())
    ...     numpyro.sample("y", dist.Normal(slope * x, 0.5), obs=y)
    >>> draws, x = {"slope": np.array([1.0, 2.0, 3.0])}, np.array([1.0, 10.0])
    >>> posterior_members(model, draws, site="y", model_args=(x,)).mean.tolist()
    [[1.0, 2.0, 3.0], [10.0, 20.0, 30.0]]
    """
    require_mapping(draws)
    bound = bind(model, model_args, model_kwargs)
    sites = find_sites(bound)
    if site not in sites.values:
        raise ValueError(
            f"site {site!r} is not a sample site of the model, which has {listed(sites.values)}"
        )
    # A site on which no other depends is one more outcome: it needs no draws, and those that it
    # has may belong to other inputs.
    parents = find_parents(bound, sites, sites.latent)
    names = [name for name in sites.latent if name in parents and name != site]
    if not names:
        raise ValueError(_CONSTANT.format(site))
    flat = {
        name: array.reshape(-1, *array.shape[2:])
        for name, array in read_draws(draws, sites, names).items()
    }
    unused = {name: sites.values[name] for name in sites.latent if name not in parents}

    def likelihood(draw: dict[str, Array], index: Any) -> Distribution:
        zeros = {name: jnp.zeros(value.shape, value.dtype) for name, value in unused.items()}
        # Each draw has its own seed, for a series whose steps depend on its earlier values.
        return run(bound, draw | zeros, jax.random.key(index))[site]["fn"]

    return _stack(site, likelihood, flat, sites.batch_size)


def _stack(
    site: str,
    likelihood: Callable[[dict[str, Array], Any], Distribution],
    draws: dict[str, Array],
    batch_size: int,
) -> Distribution:
    """`likelihood` of every draw as one distribution. Arrays that all draws share stay small."""
    count = len(next(iter(draws.values())))
    last = {name: array[-1] for name, array in draws.items()}, count - 1
    reference = likelihood(*last)
    family, rows = _unwrap(reference)

    def arrays(inputs: tuple[dict[str, Array], Any]) -> list[Array]:
        return parameters(_unwrap(likelihood(*inputs))[0])

    varies = [bool(source) for source in eval_provenance(arrays, inputs=last)]
    if not any(varies):
        raise ValueError(_CONSTANT.format(site))

    @jax.jit
    def varying_arrays(draws: dict[str, Array]) -> list[Array]:
        def one(inputs: tuple[dict[str, Array], Any]) -> list[Array]:
            return [array for array, keep in zip(arrays(inputs), varies, strict=True) if keep]

        return jax.lax.map(one, (draws, jnp.arange(count)), batch_size=batch_size)

    flags, stacked = iter(varies), iter(varying_arrays(draws))
    # Where only a plate supplies the rows, the parameters must take them on.
    lead = () if family.batch_shape == rows else rows

    def new_batch_shape(shape: Shape, inner: int) -> Shape:
        shape = (1,) * (inner - len(shape)) + shape
        cut = len(shape) - inner
        return (*np.broadcast_shapes(lead, shape[:cut]), count, *shape[cut:])

    def new_array(shared: Any, inner: int) -> Any:
        if not next(flags):
            array = shared if shared.ndim <= inner else jnp.expand_dims(shared, -inner - 1)
            # NumPyro's multivariate normal fails where its loc has fewer rows than its scale.
            if not family.event_dim:
                return array
        else:
            array = next(stacked).reshape(count, *(1,) * (inner - shared.ndim), *shared.shape)
            array = jnp.moveaxis(array, 0, -inner - 1)
        return jnp.broadcast_to(array, new_batch_shape(shared.shape, inner))

    members = rebuild(family, new_array, new_batch_shape)
    _require_agreement(members, family)
    return members


def _unwrap(p: Distribution) -> tuple[Distribution, Shape]:
    """The family inside plates, masks and `to_event`, and the shape of all its rows."""
    shape = p.shape()
    while isinstance(p, ExpandedDistribution | Independent | MaskedDistribution):
        p = p.base_dist
    return p, shape[: len(shape) - p.event_dim]


def _require_agreement(members: Distribution, last: Distribution) -> None:
    """Check the last member against the model, since a class need not say what its axes mean."""
    if is_traced(parameters(members)):
        return

    @jax.jit
    def both(arrays: list[Array]) -> tuple[Array, Array]:
        # Passed in, or the compiler would fold them as constants.
        remaining = iter(arrays)
        stacked = rebuild(members, lambda *_: next(remaining), lambda shape, _: shape)
        value = last.support.feasible_like(jnp.zeros(last.shape()))
        at_members = stacked.log_prob(jnp.expand_dims(value, -last.event_dim - 1))
        return jnp.broadcast_to(at_members, members.batch_shape)[..., -1], last.log_prob(value)

    message = (
        f"site is a {type(last).__name__} whose parameters cannot take a member axis: let them "
        "broadcast against its batch_shape, and give arg_constraints for those with more axes"
    )
    try:
        got, want = both(parameters(members))
    except (TypeError, ValueError, jax.errors.UnexpectedTracerError) as error:
        raise ValueError(message) from error
    if not np.allclose(got, want, rtol=AGREEMENT, atol=AGREEMENT, equal_nan=True):
        raise ValueError(message)
