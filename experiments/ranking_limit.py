"""How well any score without an oracle could rank the experts' modes on the bimodal data.

The ideal score is a mode's expected loss given the training set. Here it is known in closed form,
if one is told that y has two branches, each affine in the features, and their true width.
"""

import numpy as np
import tyro
from tqdm import tqdm

import questjax as qj
from questjax import runs
from questjax.data import synthetic
from questjax.models import Experts
from questjax.tasks import selective

from common.exits import plain_errors
from common.splits import synthetic_split


def expected_loss(basis: np.ndarray, y: np.ndarray, at: np.ndarray, mode: np.ndarray) -> np.ndarray:
    """The posterior mean of (mode − branch)² / 2σ² at the rows `at`, under a flat prior."""
    inverse = np.linalg.inv(basis.T @ basis)
    width = float(synthetic.conditional("bimodal", 0.0).scale[0])
    bias = (mode - at @ inverse @ basis.T @ y) / width
    return (bias**2 + np.einsum("ij,jk,ik->i", at, inverse, at)) / 2


def areas(seed: int) -> dict[str, float]:
    """Each score's AURC, on the data and the fit that selective prediction has for this seed."""
    key, train, test = synthetic_split(seed, "bimodal", "experts")
    members = Experts().fit(key, *train).members(test.x)
    mode, found = np.asarray(qj.mode(qj.predictive(members))), qj.uncertainty(members)
    loss = selective.mode_loss(synthetic.conditional("bimodal", test.x[:, 0]), mode)

    basis, at = (np.c_[np.ones(len(rows.x)), rows.x] for rows in (train, test))
    upper = train.y > np.sin(np.pi * train.x[:, 0])
    ideal = np.min([expected_loss(basis[b], train.y[b], at, mode) for b in (upper, ~upper)], 0)
    scores = {
        "variance": found.variance.total,
        "entropy": found.entropy.total,
        "recommended": qj.mode_risk(members),
        "ideal": ideal,
    }
    return {name: float(selective.aurc(score, loss)) for name, score in scores.items()}


def main(seeds: int = 20, first_seed: int = 0) -> None:
    """Print the AURC of the ideal score beside those of the others.

    Args:
        seeds: How many seeds to run.
        first_seed: The first of them.
    """
    if seeds < 1 or first_seed < 0:
        raise ValueError("--seeds must be at least 1, and --first-seed at least 0")
    found = [areas(first_seed + i) for i in tqdm(range(seeds), unit="seed")]
    table = runs.summarise({name: [each[name] for each in found] for name in found[0]})
    table["over_better_baseline"] = table["mean"] / table["mean"][:2].min()
    print(table.to_string(index=False, float_format="{:.3g}".format))


if __name__ == "__main__":
    with plain_errors():
        tyro.cli(main)
