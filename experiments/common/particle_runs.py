"""The particle data of a run of active learning."""

from pathlib import Path

import jax
import numpy as np

from questjax.data import particles
from questjax.runs import Run

from common.tables import Data

PARTICLE_FILE = "particles.npz"
# Nine batches of 50, from which a model of ten inputs can just learn.
FEWEST_STATES = 450


def particle_data(run: Run, given: Path | None) -> Data:
    """The data in the file that was given, or those that the run has kept, or new ones."""
    kept = [folder / PARTICLE_FILE for folder in (run.out, *run.merge)]
    if path := given or next(filter(Path.exists, kept), None):
        data = particles.load(path)
        if len(data.x) < FEWEST_STATES:
            raise ValueError(
                f"{path} has {len(data.x)} states: at least {FEWEST_STATES} are needed"
            )
        print(f"Particle data from {path}: {data.x.shape[1]} inputs vary")
    else:
        training, rolling, checking = jax.random.split(jax.random.key(0), 3)
        policy = particles.train_policy(training)
        arrived = particles.roll_out(checking, policy, rollouts=1, epsilon=0).arrived.mean()
        print(f"The greedy policy reaches the goal from {arrived:.1%} of fresh states")
        data = particles.as_data(particles.roll_out(rolling, policy))
    split = np.mean(np.minimum((data.y < 0).mean(1), (data.y > 0).mean(1)) > 0.1)
    print(f"Each side has over a tenth of the rollouts in {split:.1%} of states")
    return Data(*(np.asarray(part, float) for part in data))


def keep_particles(run: Run, data: Data) -> None:
    if not (run.out / PARTICLE_FILE).exists():
        particles.save(run.out / PARTICLE_FILE, particles.ParticleData(*data))
