"""What produces members: fit a model, then ask for its members at new inputs."""

from questjax.models.bayesian.model import Bayesian
from questjax.models.experts.model import Experts
from questjax.models.inputs import Fitted, Model
from questjax.models.networks.model import Networks

__all__ = [
    "Bayesian",
    "Experts",
    "Fitted",
    "Model",
    "Networks",
]
