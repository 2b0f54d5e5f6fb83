"""The paper's particle world: an agent that passes obstacles on either side to reach a goal."""

from questjax.data.particles.dataset import ParticleData, as_data, load, save
from questjax.data.particles.policy import Policy, train_policy
from questjax.data.particles.rollouts import Rollouts, roll_out
from questjax.data.particles.world import BODY_RADIUS, GOAL_RADIUS, World, reset, reward, step

__all__ = [
    "BODY_RADIUS",
    "GOAL_RADIUS",
    "ParticleData",
    "Policy",
    "Rollouts",
    "World",
    "as_data",
    "load",
    "reset",
    "reward",
    "roll_out",
    "save",
    "step",
    "train_policy",
]
