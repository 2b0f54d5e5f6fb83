"""The particle data set: made from rollouts, and kept in an `.npz` file."""

import os
import zipfile
import zlib
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from questjax.data.particles.rollouts import Rollouts
from questjax.runtime import replacing

FORMAT_VERSION = 1


class ParticleData(NamedTuple):
    """Initial states, and the signed largest deviation of each rollout from each."""

    x: Float[np.ndarray, "state input"]
    y: Float[np.ndarray, "state rollout"]


def as_data(rollouts: Rollouts) -> ParticleData:
    """Flatten each world to a row: the ego's position and velocity, the obstacles, the goal."""
    y = np.asarray(rollouts.deviation)
    return ParticleData(np.hstack([np.reshape(part, (len(y), -1)) for part in rollouts.worlds]), y)


def save(path: str | os.PathLike[str], data: ParticleData) -> None:
    """Write `data` to `path`, so that the file is either whole or absent."""
    with replacing(path) as draft, draft.open("wb") as file:
        np.savez(file, X=data.x, y=data.y, format_version=FORMAT_VERSION)


def load(path: str | os.PathLike[str]) -> ParticleData:
    """Read the arrays `X` (states × inputs) and `y` (states × rollouts) of an `.npz` file.

    Inputs that never vary are left out. A file with no format version, such as the one that the
    paper's authors published, is read as version 1.
    """
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file) as stored:
            names = stored.files
            arrays = {name: stored[name] for name in {"X", "y", "format_version"} & set(names)}
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError) as error:
        raise ValueError(f"{path} is not an .npz file of numbers: {error}") from None
    version = arrays.get("format_version", FORMAT_VERSION)
    if not np.array_equal(version, FORMAT_VERSION):
        raise ValueError(f"{path} has format version {version}, and only {FORMAT_VERSION} is known")
    for name, columns in {"X": "inputs", "y": "rollouts"}.items():
        if name not in arrays:
            raise ValueError(f"{path} has no array {name}; it has {names}")
        array = np.asarray(arrays[name])
        if array.ndim != 2 or not array.size:
            raise ValueError(f"{name} in {path} must be states × {columns}, not {array.shape}")
        if array.dtype.kind not in "fiub" or not np.isfinite(array).all():
            raise ValueError(f"{name} in {path} must hold finite numbers")
    x, y = arrays["X"].astype(float), arrays["y"].astype(float)
    if len(x) != len(y):
        raise ValueError(f"{path} has {len(x)} states in X and {len(y)} in y")
    varies = np.ptp(x, axis=0) > 0
    if not varies.any():
        raise ValueError(f"no input of X in {path} varies between states")
    return ParticleData(x[:, varies], y)
