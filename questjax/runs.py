"""A study over seeds, which can be stopped, extended and split, and its table and figure.

`Run` needs only the core dependencies, and the rest needs the `tables` extra.
"""

import contextlib
import itertools
import json
import os
import platform
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import jax
import numpy as np

from questjax.runtime import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

__all__ = ["Run", "draw", "save", "summarise"]

FORMAT = 1
SETTINGS_FILE = "settings.json"
# The entry of a seed's archive that says which run it belongs to.
RECORD = "record"
# No result can have these names: the last two are arguments of `np.savez`.
RESERVED = (RECORD, "file", "allow_pickle")
PACKAGES = ("questjax", "jax", "jaxlib", "numpy", "numpyro", "optax")
# JAX keeps 32 bits of a seed, so larger ones would silently repeat smaller ones.
SEED_LIMIT = 2**32

Arrays = Mapping[str, Any]


@dataclass(frozen=True, kw_only=True)
class Run:
    """A folder that keeps each finished seed. A script can subclass it to add its own options."""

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
        if isinstance(self.merge, str | os.PathLike):
            raise ValueError(f"merge must be a list of folders, not {self.merge!r}")
        object.__setattr__(self, "out", Path(self.out))
        object.__setattr__(self, "merge", tuple(map(Path, self.merge)))
        _require_whole("seeds", self.seeds, 1, SEED_LIMIT)
        _require_whole("first_seed", self.first_seed, 0, SEED_LIMIT - self.seeds)
        _require_whole("jobs", self.jobs, 1, SEED_LIMIT)
        _require_whole("job", self.job, 0, self.jobs - 1)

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
        """Keep `compute(seed)`, a dict of numbers or arrays, for each seed that the folder lacks.

        `settings` must hold, in JSON's types, all that the numbers depend on besides the seed.
        Returns each named array with the seeds on a new first axis, or `None` while seeds of
        other jobs are missing. It is NaN for seeds from before the script computed that array.
        A folder that is refused is left as it was. `progress` wraps the seeds, as `tqdm` does.
        """
        seeds = range(self.first_seed, self.first_seed + self.seeds)
        record = _record(settings)
        for folder in self.merge:
            if not (folder / SETTINGS_FILE).is_file():
                raise ValueError(f"merge: {folder} holds no run")
        for folder in (self.out, *self.merge):
            _check_folder(folder, record, seeds)
        (self.out / "seeds").mkdir(parents=True, exist_ok=True)
        if not (self.out / SETTINGS_FILE).exists():
            with _durable(self.out / SETTINGS_FILE) as file:
                file.write(json.dumps(record, indent=2).encode() + b"\n")
        # Another job may have claimed the folder in the meantime.
        _check_folder(self.out, record, seeds)

        for folder in self.merge:
            for seed in _finished(folder) - _finished(self.out):
                with _durable(_seed_file(self.out, seed)) as file:
                    file.write(_seed_file(folder, seed).read_bytes())
        finished = _finished(self.out)
        for seed in progress([s for s in seeds[self.job :: self.jobs] if s not in finished]):
            arrays = _checked(compute(seed))
            arrays[RECORD] = json.dumps({**record, "seed": seed})
            with _durable(_seed_file(self.out, seed)) as file:
                np.savez(file, **arrays)

        if not _finished(self.out).issuperset(seeds):
            return None
        records, results = zip(*(_read_seed(self.out, s, record) for s in seeds), strict=True)
        if any(other["versions"] != records[0]["versions"] for other in records):
            warnings.warn(f"the seeds in {self.out} come from different versions", stacklevel=2)
        # The last seed is likely the newest, and to have every name in the script's own order.
        shapes = {name: a.shape for result in results[::-1] for name, a in result.items()}
        for name, array in itertools.chain(*(result.items() for result in results)):
            if array.shape != shapes[name]:
                raise ValueError(f"compute gave {name!r} shapes {shapes[name]} and {array.shape}")
        return {
            name: np.stack([result.get(name, np.full(shape, np.nan)) for result in results])
            for name, shape in shapes.items()
        }


def summarise(
    results: Arrays,
    labels: str = "measure",
    *,
    baseline: str | None = None,
    along: Mapping[str, Sequence[Any]] | None = None,
) -> "DataFrame":
    """A row for each result, with its `mean` over the seeds and its `standard_error`.

    `labels` names the parts of the results' names, as in "dataset/measure", and each gets a column.
    So does each axis after the seeds', whose name and values are in `along`. Seeds that are NaN are
    left out, and `seeds` counts the rest. `baseline` is a value of the last label: `difference` is
    then the mean, seed by seed, of a result less the baseline's, with its `difference_error`.

    >>> table = summarise({"old": [1.0, 5.0], "new": [0.0, 3.0]}, baseline="old")
    >>> table.set_index("measure").loc["new"].round(3).tolist()
    [1.5, 1.5, 2.0, -1.5, 0.5]
    """
    import pandas as pd

    if not results:
        raise ValueError("results is empty, as it is while the seeds of other jobs are missing")
    axes, tables = dict(along or {}), []
    shape, points = tuple(map(len, axes.values())), list(itertools.product(*axes.values()))

    def by_seed(name: str) -> pd.DataFrame:
        if name not in results:
            raise ValueError(f"baseline is {baseline!r}, but results has no {name!r}")
        if not (values := np.asarray(results[name], float)).ndim or values.shape[1:] != shape:
            raise ValueError(
                f"results[{name!r}] has shape {values.shape}: it needs the seeds first, and then "
                f"the axes of along, {shape}"
            )
        return pd.DataFrame(values.reshape(len(values), -1))

    for name in results:
        if len(parts := name.split("/")) != len(columns := labels.split("/")):
            raise ValueError(f"labels must name each part of {name!r}, and is {labels!r}")
        table = pd.DataFrame([(*parts, *point) for point in points], columns=[*columns, *axes])
        values = by_seed(name)
        table = table.assign(mean=values.mean(), standard_error=values.sem(), seeds=values.count())
        if baseline is not None:
            gaps = values - by_seed("/".join([*parts[:-1], baseline]))
            table = table.assign(difference=gaps.mean(), difference_error=gaps.sem())
        tables.append(table)
    return pd.concat(tables, ignore_index=True)


def draw(
    table: "DataFrame", *, by: str = "measure", x: str = "", panels: str = "", label: str = "mean"
) -> "Figure":
    """The means of a table from `summarise`, each ± one standard error, on an axis named `label`.

    Each value of the column `by` is a dot, or a curve over the column `x`. Each value of the column
    `panels` has its own axes, and two columns, as in "task/dataset", give rows and columns of them.
    """
    from matplotlib.figure import Figure

    from questjax import plot

    grid = panels.split("/") if panels else []
    keys = [*grid, by, *([x] if x else [])]
    if missing := {*keys, "mean", "standard_error"} - set(table):
        raise ValueError(f"table has no column {min(missing)!r}")
    if table.empty or table.duplicated(keys).any():
        raise ValueError(f"table needs one row for each {' and '.join(keys)}: set by, x and panels")
    groups = list(table.groupby(grid, sort=False)) if grid else [((), table)]
    columns, names = table[grid[-1]].nunique() if grid else 1, list(table[by].unique())
    rows = -(-len(groups) // columns)
    width, height = (3.5, 3.4) if x else (max(1.3, 4 / columns), 1.1 + 0.22 * len(names))
    figure = Figure((width * columns + 2, height * rows), layout="constrained")
    for place, (title, panel) in enumerate(groups):
        ax, lines = figure.add_subplot(rows, columns, place + 1), panel.set_index(by)
        if x:
            # Every panel has every name, so that a name has one colour.
            wide = panel.pivot(index=x, columns=by)
            means, errors = (wide[c].reindex(columns=names) for c in ("mean", "standard_error"))
            plot.curves(wide.index, dict(means), dict(errors), xlabel=x, ylabel=label, ax=ax)
            ax.legend([], []).remove()
        else:
            places = [names.index(name) for name in lines.index]
            ax.errorbar(lines["mean"], places, xerr=lines["standard_error"], fmt="o", ms=4)
            ax.set_yticks(range(len(names)), names, parse_math=False)
            ax.set_xlabel(label, parse_math=False)
            ax.set_ylim(len(names) - 0.5, -0.5)
            ax.tick_params(labelleft=place % columns == 0)
            ax.grid(axis="y", alpha=0.3)
        ax.set_title("\n".join(map(str, title)), fontsize="medium", parse_math=False)
    if x:
        legend = figure.legend(ax.lines, names, loc="outside right center", frameon=False)
        for text in legend.get_texts():
            text.set_parse_math(False)
    return figure


def save(path: str | os.PathLike[str], result: "DataFrame | Figure") -> None:
    """Write a table as CSV, or a figure as its suffix says. No reader ever meets half of it."""
    from matplotlib.figure import Figure

    from questjax.data.tables import write_table

    if isinstance(result, Figure):
        with replacing(path) as draft:
            result.savefig(draft)
    else:
        write_table(result.astype(object).where(result.notna(), "nan"), path)


def _require_whole(name: str, value: Any, least: int, most: int) -> None:
    if not isinstance(value, int | np.integer) or not least <= value <= most:
        raise ValueError(f"{name} must be a whole number from {least} to {most}, not {value!r}")


def _checked(result: Any) -> dict[str, Any]:
    if not isinstance(result, Mapping):
        raise ValueError(f"compute must return a dict, not {type(result).__name__}")
    for name, value in result.items():
        if not isinstance(name, str) or name in RESERVED:
            raise ValueError(f"compute must name its results by texts other than {RESERVED}")
        # An archive would give other types back as raw bytes, bfloat16 among them.
        if (dtype := np.asarray(value).dtype).kind not in "biufc":
            raise ValueError(f"compute must return NumPy's numbers, and {name!r} has type {dtype}")
    return dict(result)


@contextlib.contextmanager
def _durable(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the name `path` once all of it has reached the disk."""
    with replacing(path) as draft, draft.open("wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def _record(settings: Mapping[str, Any]) -> dict[str, Any]:
    versions = {"python": platform.python_version()} | {name: _version(name) for name in PACKAGES}
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
    try:
        # The round trip turns tuples into lists, as they will be when read back.
        settings = json.loads(json.dumps({**settings, "x64": x64}))
    except TypeError as error:
        raise ValueError(f"settings must be a dict of JSON's types: {error}") from None
    return {"format": FORMAT, "settings": settings, "versions": versions}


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
            "seeds and first_seed, or choose another folder"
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
        # The texts are compared too, since NaN equals nothing.
        if ours.get(name) != theirs.get(name) and repr(ours.get(name)) != repr(theirs.get(name)):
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
