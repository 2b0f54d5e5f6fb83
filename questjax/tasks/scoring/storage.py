"""A table's fit as one file: a zip archive of JSON and NumPy arrays, which holds no code."""

import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from questjax.data.encoding import Categories, Encoding, Quantity
from questjax.data.tables.columns import Format
from questjax.data.tables.reading import Dialect
from questjax.models import stored
from questjax.runtime import replacing
from questjax.tasks.scoring.coverage import Calibration, Coverage, Strangers
from questjax.tasks.scoring.joint import Joint
from questjax.tasks.scoring.novelty import Seen
from questjax.tasks.scoring.single import Single
from questjax.tasks.scoring.table_fit import TableFit
from questjax.tasks.scoring.training import check_alpha

# The file holds the fields of the classes below by name. To rename or drop one, raise this number
# and migrate older files in `_from_record`.
FORMAT = 2
RECORD, FITTED = "questjax.json", "fitted/"
# JSON has no infinity and no NaN, so such a number is written as {FLOAT: "inf"}.
FLOAT = "$float"
# Unpacked. The largest table that can be fitted gives a file of under half this size.
MAX_BYTES = 500_000_000
# JSON takes many times its size in memory, so the record has a limit of its own.
MAX_RECORD_BYTES = 50_000_000
RULES: dict[str, Any] = {"quantity": Quantity, "categories": Categories}
OUTCOMES: dict[str, Any] = {"single": Single, "joint": Joint}
# All that a damaged archive, or a record of the wrong shape, can raise.
DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, MemoryError, RuntimeError),
    *(ValueError, LookupError, TypeError, AttributeError, ArithmeticError),
)


class Refusal(ValueError):
    """A sound file that this version will not read."""


def save_fit(fit: TableFit, path: str | os.PathLike[str], seed: int | None) -> None:
    """Write `fit`, and the `seed` that it came from. A failure leaves `path` as it was."""
    record = json.dumps(_plain(_to_record(fit) | {"seed": seed}), allow_nan=False, indent=1)
    arrays = {FITTED + name: array for name, array in stored.to_arrays(fit.fitted).items()}
    arrays["conformities"] = fit.calibration.conformities
    for part in ("seen", "strangers"):
        arrays |= {f"{part}/{name}": array for name, array in getattr(fit, part)._asdict().items()}
    _check_size(len(record), sum(array.nbytes for array in arrays.values()))
    with replacing(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        # An entry made by name alone would hold the time, and equal fits would differ.
        archive.writestr(zipfile.ZipInfo(RECORD), record, zipfile.ZIP_DEFLATED)
        for name, array in arrays.items():
            np.save(content := io.BytesIO(), array, allow_pickle=False)
            archive.writestr(zipfile.ZipInfo(f"{name}.npy"), content.getvalue())


def load_fit(path: str | os.PathLike[str]) -> tuple[TableFit, int | None]:
    """The fit and the seed that `save_fit` wrote. Any other file is a one-line `ValueError`."""
    try:
        file = Path(path).open("rb")  # noqa: SIM115
    except OSError as error:
        raise ValueError(f"{path}: cannot be opened: {error.strerror}") from None
    try:
        with file:
            _check_size(0, os.fstat(file.fileno()).st_size)
            record, arrays = _read(zipfile.ZipFile(file))
        with jax.enable_x64(bool(record["x64"])):
            return _from_record(record, arrays), record["seed"]
    except Refusal as refusal:
        raise ValueError(f"{path}: {refusal}") from None
    except DAMAGE as error:
        raise ValueError(f"{path}: this is no saved model, or is damaged or cut short") from error


def is_saved_fit(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return RECORD in archive.namelist()
    except DAMAGE:
        return False


def _check_size(record: int, whole: int) -> None:
    for size, limit in ((record, MAX_RECORD_BYTES), (whole, MAX_BYTES)):
        if size > limit:
            raise Refusal(f"{size / 1e6:,.0f} MB are over a model's limit of {limit / 1e6:g} MB")


def _read(archive: zipfile.ZipFile) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    entries = archive.infolist()
    if any(e.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for e in entries):
        raise ValueError("other methods unpack without bound")
    _check_size(archive.getinfo(RECORD).file_size, sum(entry.file_size for entry in entries))

    def content(entry: zipfile.ZipInfo) -> bytes:
        # Asking for no more than the stated size keeps a false one from unpacking further.
        with archive.open(entry) as file:
            return file.read(entry.file_size)

    record = json.loads(
        content(archive.getinfo(RECORD)),
        object_hook=lambda fields: float(fields[FLOAT]) if list(fields) == [FLOAT] else fields,
    )
    if record["format"] > FORMAT:
        raise Refusal(
            f"the model has format {record['format']}, and this version reads up to format "
            f"{FORMAT}: upgrade questjax"
        )
    arrays = {
        entry.filename.removesuffix(".npy"): np.lib.format.read_array(io.BytesIO(content(entry)))
        for entry in entries
        if entry.filename != RECORD
    }
    return record, arrays


def _to_record(fit: TableFit) -> dict[str, Any]:
    """Dictionaries over columns become lists of pairs, since a column's label need not be text."""

    def tagged(value: Any, kinds: dict[str, Any]) -> list[Any]:
        return [next(name for name, kind in kinds.items() if type(value) is kind), value._asdict()]

    def with_formats(value: Encoding | Dialect) -> dict[str, Any]:
        formats = [[name, each._asdict()] for name, each in value.formats.items()]
        return value._asdict() | {"formats": formats}

    rules = [[name, *tagged(rule, RULES)] for name, rule in fit.encoding.rules.items()]
    return {
        "format": FORMAT,
        "model": stored.describe(fit.model),
        "encoding": with_formats(fit.encoding) | {"rules": rules},
        "dialect": with_formats(fit.dialect) if fit.dialect else None,
        "outcomes": tagged(fit.outcomes, OUTCOMES),
        "independent": fit.calibration.independent,
        "coverage": fit.coverage._asdict(),
    } | {name: getattr(fit, name) for name in ("columns", "targets", "x64", "alpha", "notes")}


def _from_record(record: dict[str, Any], arrays: dict[str, np.ndarray]) -> TableFit:
    def build(kind: Any, fields: dict[str, Any], **more: Any) -> Any:
        return kind(**{name: _tuples(value) for name, value in fields.items()} | more)

    def formats(part: dict[str, Any]) -> dict[Hashable, Format]:
        pairs = part["formats"]
        return {_tuples(n): build(Format, f, faults=frozenset(f["faults"])) for n, f in pairs}

    model, (kind, outcomes) = stored.model_from(record["model"]), record["outcomes"]
    encoding, dialect = record["encoding"], record["dialect"]
    rules = {_tuples(name): build(RULES[tag], rule) for name, tag, rule in encoding["rules"]}
    encoding = build(Encoding, encoding, rules=rules, formats=formats(encoding))

    def under(prefix: str) -> dict[str, np.ndarray]:
        return {n.removeprefix(prefix): a for n, a in arrays.items() if n.startswith(prefix)}

    if record["format"] == 1:
        seen, strangers = _from_ranges(encoding, arrays["input_range"])
        if dialect and str(dialect["encoding"]).startswith("utf"):
            dialect["encoding"] = None
    else:
        seen, strangers = Seen(**under("seen/")), Strangers(**under("strangers/"))
    fit = TableFit(
        dialect=dialect and build(Dialect, dialect, formats=formats(dialect)),
        columns=_tuples(record["columns"]),
        encoding=encoding,
        seen=seen,
        strangers=strangers,
        targets=_tuples(record["targets"]),
        outcomes=build(OUTCOMES[kind], outcomes),
        model=model,
        fitted=stored.from_arrays(model, under(FITTED)),
        x64=bool(record["x64"]),
        alpha=record["alpha"],
        calibration=Calibration(arrays["conformities"].astype(float), float(record["independent"])),
        coverage=build(Coverage, record["coverage"]),
        notes=_tuples(record["notes"]),
    )
    _check_parts(fit)
    return fit


def _from_ranges(encoding: Encoding, ends: np.ndarray) -> tuple[Seen, Strangers]:
    """Format 1 has only each input's range, and warned of rows a quarter of it further out."""
    stretches = []
    for place, (name, rule) in enumerate(encoding.quantities.items()):
        low, high = ends[:, encoding.names.index(str(name))] if rule.varies else (-np.inf, np.inf)
        margin = (high - low) / 4
        stretches.append([place, rule.origin + low - margin, rule.origin + high + margin])
    complete = np.array([not rule.has_gaps for rule in encoding.quantities.values()], bool)
    count, none = len(complete), np.empty(0)
    columns = np.reshape(stretches, (-1, 3)), np.ones(count), complete, np.zeros(count, bool)
    seen = Seen(*columns, none, np.zeros((count, 1)), np.zeros((1, 1)))
    return seen, Strangers(np.empty((0, len(seen.ways(encoding)))), none, none, none)


def _check_parts(fit: TableFit) -> None:
    """Whether the parts belong together. The archive's checksums show only that each is whole."""
    check_alpha(fit.alpha)
    conformities, independent = fit.calibration
    inputs = len(fit.encoding.names)
    if not (
        fit.seen.whitening.shape == (len(fit.encoding.quantities), fit.seen.centres.shape[1])
        and fit.strangers.levels.shape[1:] == (len(fit.seen.ways(fit.encoding)),)
        and len(set(map(len, fit.strangers))) == 1
        and fit.fitted.units.x.spread.shape == (inputs,)  # type: ignore[attr-defined]
        and np.asarray(fit.outcomes.offset, float).size == len(fit.targets)
        and conformities.ndim == 1
        and np.all(conformities[:-1] <= conformities[1:])
        and 0 < independent <= len(conformities)
    ):
        raise ValueError("the parts of the fit do not belong together")


def _plain(value: Any) -> Any:
    """`value` in JSON's own types."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if isinstance(value, dict):
        return {name: _plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple | frozenset):
        return [_plain(each) for each in (sorted(value) if isinstance(value, frozenset) else value)]
    if isinstance(value, float) and not math.isfinite(value):
        return {FLOAT: str(value)}
    if isinstance(value, str | int | float | None):
        return value
    raise ValueError(f"the label {value!r} cannot be saved: name the columns with text or numbers")


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
