"""The models that the experiments offer by name, and what each sees of the synthetic data."""

from typing import Literal

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from questjax.data.synthetic import expert_features
from questjax.models import Bayesian, Experts, Model, Networks

# The experiment scripts share this module; it is no promise to users.
__all__: list[str] = []

ModelName = Literal["experts", "networks", "bayesian"]
MODELS: dict[ModelName, Model] = {
    "experts": Experts(),
    "networks": Networks(),
    "bayesian": Bayesian(),
}


def model_named(name: ModelName) -> Model:
    """The model of that name, with its default settings."""
    if name not in MODELS:
        raise ValueError(f"model must be one of {', '.join(MODELS)}, not {name!r}")
    return MODELS[name]


def synthetic_inputs(name: ModelName, x: ArrayLike) -> Array:
    """The paper's features for affine experts, which cannot bend; plain x for the other models."""
    return expert_features(x) if name == "experts" else jnp.asarray(x)[:, None]
