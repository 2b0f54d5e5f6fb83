"""An experiment's folder: each finished seed is kept, so that a run can resume or be split."""

import contextlib
import csv
import io
import json
import os
import platform
import uuid
import warnings
import zipfile
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np

FORMAT = 1
SETTINGS_FILE = "settings.json"
# The entry of a seed's archive that says which run it belongs to.
RECORD = "record"
PACKAGES = ("questjax", "jax", "jaxlib", "numpy", "numpyro", "optax")
# JAX keeps 32 bits of a seed, so larger ones would silently repeat smaller ones.
SEED_LIMIT = 2**32

Arrays = Mapping[str, Any]


@dataclass(frozen=True, kw_only=True)
class Run:
    """The options that every experiment over seeds has. A script subclasses it to add its own."""

    out: Path
    """The folder for the results. A run that was stopped there resumes."""
    seeds: int = 20
    """How many seeds to run. A finished run can be extended with more."""
    first_seed: int = 0
    """The seeds count up from this one."""
    jobs: int = 1
    """How many jobs share the seeds."""
    job: int = 0
    """Which of those jobs this is, counted from 0."""
    merge: tuple[Path, ...] = ()
    """Folders of other jobs, whose finished seeds are copied in first."""

    def __post_init__(self) -> None:
        if self.seeds < 1:
            raise ValueError(f"--seeds must be at least 1, not {self.seeds}")
        if not 0 <= self.first_seed <= SEED_LIMIT - self.seeds:
            raise ValueError(f"--first-seed and --seeds must stay within 0 to {SEED_LIMIT - 1}")
        if self.jobs < 1:
            raise ValueError(f"--jobs must be at least 1, not {self.jobs}")
        if not 0 <= self.job < self.jobs:
            raise ValueError(
                f"--job must be from 0 to {self.jobs - 1} (see --jobs), not {self.job}"
            )

    def stored_settings(self) -> dict[str, Any]:
        """The settings of the run that this one resumes or merges, or none for a new run."""
        for folder in (self.out, *self.merge):
            # `complete` says what is wrong with a record that can't be read.
            with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
                return dict(json.loads((folder / SETTINGS_FILE).read_bytes())["settings"])
        return {}

    def complete(
        self,
        settings: Mapping[str, Any],
        compute: Callable[[int], Arrays],
        *,
        progress: Callable[[list[int]], Iterable[int]] = iter,
    ) -> dict[str, np.ndarray] | None:
        """Keep `compute(seed)` for each of this job's seeds that the folder lacks.

        `settings` must hold, in JSON's types, all that the numbers depend on besides the seed.
        Returns each named array with the seeds on a new first axis, or `None` while seeds of
        other jobs are missing. It is NaN for seeds from before the script computed that array.
        A folder that is refused is left as it was.
        """
        seeds = range(self.first_seed, self.first_seed + self.seeds)
        record = _record(settings)
        for folder in self.merge:
            if not (folder / SETTINGS_FILE).is_file():
                raise ValueError(f"--merge: {folder} holds no run")
        for folder in (self.out, *self.merge):
            _check_folder(folder, record, seeds)
        self.out.mkdir(parents=True, exist_ok=True)
        _write_once(self.out / SETTINGS_FILE, json.dumps(record, indent=2).encode() + b"\n")
        # Another job may have claimed the folder in the meantime.
        _check_folder(self.out, record, seeds)
        (self.out / "seeds").mkdir(exist_ok=True)

        for folder in self.merge:
            for seed in _finished(folder):
                _write_once(_seed_file(self.out, seed), _seed_file(folder, seed).read_bytes())
        finished = _finished(self.out)
        for seed in progress([s for s in seeds[self.job :: self.jobs] if s not in finished]):
            archive = npz_bytes({**compute(seed), RECORD: json.dumps({**record, "seed": seed})})
            _write_once(_seed_file(self.out, seed), archive)

        if not _finished(self.out).issuperset(seeds):
            return None
        records, results = zip(*(_read_seed(self.out, s, record) for s in seeds), strict=True)
        if any(other["versions"] != records[0]["versions"] for other in records):
            warnings.warn(f"the seeds in {self.out} come from different versions", stacklevel=2)
        examples = {name: array for result in results for name, array in result.items()}
        return {
            name: np.stack([result.get(name, np.full(example.shape, np.nan)) for result in results])
            for name, example in examples.items()
        }


def write_atomically(path: Path, content: bytes) -> None:
    """Replace the file at `path`, so that no reader and no crash ever meets half of it."""
    _draft(path, content).replace(path)


def write_csv(path: Path, rows: Iterable[Iterable[Any]]) -> None:
    """Write a table, whose first row is its header, atomically."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    write_atomically(path, text.getvalue().encode())


def write_png(path: Path, figure: Any) -> None:
    """Write a Matplotlib figure atomically."""
    picture = io.BytesIO()
    figure.savefig(picture, format="png")
    write_atomically(path, picture.getvalue())


def npz_bytes(arrays: Arrays) -> bytes:
    """The content of a NumPy archive of `arrays`."""
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def mean_and_error(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over the seeds on the first axis, and its standard error: NaN for one seed."""
    mean = values.mean(0, dtype=np.float64)
    if len(values) == 1:
        return mean, np.full_like(mean, np.nan)
    return mean, values.std(0, ddof=1, dtype=np.float64) / np.sqrt(len(values))


def _record(settings: Mapping[str, Any]) -> dict[str, Any]:
    versions = {"python": platform.python_version()} | {name: _version(name) for name in PACKAGES}
    settings = {**settings, "x64": jax.dtypes.canonicalize_dtype(float) == np.float64}
    # The round trip turns tuples into lists, as they will be when read back.
    return json.loads(json.dumps({"format": FORMAT, "settings": settings, "versions": versions}))


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _check_folder(folder: Path, record: dict[str, Any], seeds: range) -> None:
    """Refuse a folder unless all that it holds belongs to this run."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, not a folder")
    finished, path = _finished(folder), folder / SETTINGS_FILE
    has_results = bool(finished) or (folder / "summary.csv").exists()
    if path.exists():
        _check_record(path, path.read_bytes(), record)
    elif has_results:
        raise ValueError(f"{folder} holds results but no {SETTINGS_FILE}: choose another folder")
    if others := [seed for seed in finished if seed not in seeds]:
        raise ValueError(
            f"{folder} holds a run with other seeds, such as {max(others)}: include them with "
            "--seeds and --first-seed, or choose another folder"
        )
    for seed in finished:
        _read_seed(folder, seed, record)


def _check_record(path: Path, text: str | bytes, record: dict[str, Any]) -> dict[str, Any]:
    """The record stored at `path`, provided that its format and settings are those of `record`."""
    try:
        stored = json.loads(text)
        version = stored["format"]
        theirs = dict(stored["settings"]) if version == FORMAT else {}
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is not the record of a run: choose another folder") from None
    if version != FORMAT:
        raise ValueError(f"{path} has format {version}, and this questjax reads format {FORMAT}")
    ours = record["settings"]
    for name in ours | theirs:
        if ours.get(name) != theirs.get(name):
            raise ValueError(
                f"{path} belongs to a run with other settings ({name} is {theirs.get(name)!r} "
                f"there and {ours.get(name)!r} here): choose another folder"
            )
    return stored


def _seed_file(folder: Path, seed: int) -> Path:
    return folder / "seeds" / f"{seed}.npz"


def _finished(folder: Path) -> set[int]:
    return {int(path.stem) for path in folder.glob("seeds/*.npz") if path.stem.isdecimal()}


def _read_seed(folder: Path, seed: int, record: dict[str, Any]) -> tuple[dict[str, Any], Arrays]:
    path = _seed_file(folder, seed)
    try:
        with path.open("rb") as file:
            arrays = dict(np.load(file))
        text = str(arrays.pop(RECORD))
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise ValueError(f"{path} is damaged: delete it, and that seed will run again") from None
    stored = _check_record(path, text, record)
    if stored.get("seed") != seed:
        raise ValueError(f"{path} holds seed {stored.get('seed')}: delete it or restore its name")
    return stored, arrays


def _draft(path: Path, content: bytes) -> Path:
    """A hidden file beside `path` whose `content` has reached the disk."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.draft")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
    except BaseException:
        draft.unlink(missing_ok=True)
        raise
    return draft


def _write_once(path: Path, content: bytes) -> None:
    """Create `path` atomically. If it exists, or another job gets there first, that one stays."""
    draft = _draft(path, content)
    try:
        path.hardlink_to(draft)
    except OSError:
        # Either the file exists, or the file system has no hard links.
        if not path.exists():
            draft.replace(path)
    draft.unlink(missing_ok=True)
