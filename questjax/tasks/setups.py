"""The models that the experiments offer by name, and what each sees of the synthetic data."""

from typing import Literal, get_args

from jax import Array

from questjax import models
from questjax.data.synthetic import expert_features

# The experiment scripts share this module; it is no promise to users.
__all__: list[str] = []

ModelName = Literal["experts", "networks", "bayesian"]


def model_named(name: ModelName) -> models.Model:
    """The model of that name, with its default settings."""
    if name not in get_args(ModelName):
        raise ValueError(f"model must be one of {', '.join(get_args(ModelName))}, not {name!r}")
    return getattr(models, name.capitalize())()


def synthetic_inputs(name: ModelName, x: Array) -> Array:
    """The paper's features for affine experts, which cannot bend; plain x for the other models."""
    return expert_features(x) if name == "experts" else x[:, None]
