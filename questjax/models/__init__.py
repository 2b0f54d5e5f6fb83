"""What produces members: fit a model, then ask for its members at new inputs."""

from questjax.models.bayesian import Bayesian
from questjax.models.experts import Experts
from questjax.models.inputs import Fitted, Model
from questjax.models.networks import Networks

__all__ = [
    "Bayesian",
    "Experts",
    "Fitted",
    "Model",
    "Networks",
]
