"""A scikit-learn estimator of modes and calibrated highest density regions."""

import copy
import dataclasses
import numbers
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution
from scipy import sparse
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted

from questjax.data.encoding import as_frame, find_column, has_names, typed_column
from questjax.models import Model, Networks
from questjax.tasks.scoring.coverage import Coverage
from questjax.tasks.scoring.fitting import SEED_LIMIT, fit_table
from questjax.tasks.scoring.joint import Joint
from questjax.tasks.scoring.storage import load_fit, save_fit
from questjax.tasks.scoring.table_fit import Rows, TableFit, warn_of_unresolved
from questjax.tasks.scoring.training import MAX_CELLS, is_known, prepare, values_of

__all__ = ["Coverage", "RegionRegressor", "Regions"]

# Members are stated in y's own terms while floats there lie this close, as a share of their spread.
MAX_ROUNDING = 0.01


class Regions(NamedTuple):
    """Each row's length, count, area or volume, and its ascending intervals, padded with NaN.

    `intervals` has the shape (row, piece, 2), with no pieces if there are several targets.
    """

    volume: np.ndarray
    intervals: np.ndarray


class RegionRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Predict the mode, and a small region that holds the outcome with probability 1 − `alpha`.

    The `model` is `Networks()` unless one is given, and `random_state` seeds its folds and fits.
    After `fit`, `coverage_` tells how the regions fared on held-out rows, and `notes_` every choice
    that was made. For one target, regions keep within `bounds_` and to multiples of `step_`.
    """

    def __init__(
        self, alpha: float = 0.1, model: Model | None = None, random_state: Any = 0
    ) -> None:
        self.alpha = alpha
        self.model = model
        self.random_state = random_state

    def fit(
        self, X: Any, y: Any, groups: Any = None, time: Any = None, *, independent: bool = False
    ) -> Self:
        """Learn one, two or three targets `y` from a data frame or an array (rows, inputs).

        `y`, `groups` and `time` each name columns of `X`, or have a value for each of its rows, in
        order. Regions then cover the outcomes of new `groups`, or of rows later in `time`. Subjects
        and a time that the table shows are found unasked, unless its rows are `independent`.
        """
        if y is None:
            raise ValueError("RegionRegressor requires y to be passed, but the target y is None")
        training = prepare(_as_table(X), y, groups, time, independent, alpha=self.alpha)
        key = jax.random.key(self._seed())
        return self._keep(fit_table(training, self.model, key, self.alpha)[0])

    def predict(self, X: Any) -> np.ndarray:
        """The mode of each row, with a last axis of targets if there are several."""
        with self._inputs(X) as (fit, rows):
            modes = fit.outcomes.modes(fit.fitted, rows.x)
        warn_of_unresolved(modes)
        return modes

    def predict_region(self, X: Any, alpha: float | None = None) -> Regions:
        """The region of each row, for the estimator's `alpha` or any other. NaN if `declined`."""
        with self._inputs(X) as (fit, rows):
            regions = fit.regions(rows, self._alpha(alpha))
        return Regions(regions["volume"].astype(float), regions["intervals"])

    def declined(self, X: Any, alpha: float | None = None) -> np.ndarray:
        """For each row, why no held-out rows can calibrate its region, or "" if some can."""
        with self._inputs(X) as (fit, rows):
            return fit.cutoffs(rows, self._alpha(alpha))[1]

    def covers(self, X: Any, y: Any, alpha: float | None = None) -> np.ndarray:
        """Whether each row's region holds its outcome in `y`. A declined row has no region."""
        with self._inputs(X) as (fit, rows):
            y, regions = _as_outcomes(fit, X, y), fit.regions(rows, self._alpha(alpha))
            return fit.outcomes.covers(fit.fitted, rows.x, regions, y)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The R² of the modes. As in `fit`, `y` may name columns of `X`."""
        check_is_fitted(self)
        return super().score(X, _as_outcomes(self._fit, X, y), sample_weight)

    def outlines(self, X: Any, alpha: float | None = None) -> list[list[list[np.ndarray]]]:
        """For two targets, each row's region as a list of polygons, as in a GeoJSON MultiPolygon.

        A polygon is a list of closed rings of shape (point, 2): its outer edge, then its holes.
        """
        with self._inputs(X) as (fit, rows):
            if not isinstance(fit.outcomes, Joint) or len(fit.targets) != 2:
                raise ValueError(f"outlines need two targets, and this fit has {len(fit.targets)}")
            return fit.outcomes.outlines(fit.fitted, rows.x, fit.regions(rows, self._alpha(alpha)))

    def members(self, X: Any) -> Distribution:
        """The model's own densities, not calibrated, with batch shape (rows, member)."""
        with self._inputs(X) as (fit, rows):
            members, offset = fit.fitted.members(rows.x), np.asarray(fit.outcomes.offset)
            if not offset.any():
                return members
            rounding = np.abs(np.spacing(offset.astype(members.mean.dtype)))
            if np.all(rounding < MAX_ROUNDING * np.sqrt(np.asarray(members.variance))):
                return _moved(members, offset)
            warnings.warn(
                f"these are members of y − {offset.tolist()}, since floats cannot hold their "
                "spread so far from 0: uncertainties are the same, but modes and regions are moved",
                stacklevel=2,
            )
            return members

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one file that holds no code or training rows, whole or not at all."""
        check_is_fitted(self)
        seed = int(self.random_state) if isinstance(self.random_state, numbers.Integral) else None
        self._fit.check(self.alpha)
        save_fit(self._fit._replace(alpha=self.alpha), path, seed)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """The fitted estimator that `save` or `questjax fit` wrote."""
        fit, seed = load_fit(path)
        return cls(fit.alpha, fit.model, seed)._keep(fit)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters, and if `deep`, the model's settings as `model__members` and so on."""
        params, model = super().get_params(deep), Networks() if self.model is None else self.model
        if deep and dataclasses.is_dataclass(model) and not isinstance(model, type):
            params |= {
                f"model__{f.name}": getattr(model, f.name) for f in dataclasses.fields(model)
            }
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters. A model is frozen, so a setting of its own makes a changed copy."""
        nested = [name for name in params if name.startswith("model__")]
        super().set_params(**{name: params[name] for name in params if name not in nested})
        if unknown := set(nested) - set(self.get_params()):
            raise ValueError(f"Invalid parameter {min(unknown)!r} for estimator {self!r}")
        if settings := {name.removeprefix("model__"): params[name] for name in nested}:
            self.model = dataclasses.replace(self.model or Networks(), **settings)  # type: ignore[type-var]
        return self

    def __getstate__(self) -> dict[str, Any]:
        # JAX would round its own arrays to the precision of the process that unpickles them.
        state = dict(super().__getstate__())
        if "_fit" in state:
            state["_fit"] = self._fit._replace(fitted=jax.device_get(self._fit.fitted))
        return state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.sparse = True
        return tags

    def _keep(self, fit: TableFit) -> Self:
        self._fit, self.coverage_, self.notes_ = fit, fit.coverage, fit.notes
        self.n_features_in_ = fit.encoding.width
        self.bounds_ = getattr(fit.outcomes, "bounds", None)
        self.step_ = getattr(fit.outcomes, "step", None)
        if fit.columns and all(isinstance(name, str) for name in fit.columns):
            self.feature_names_in_ = np.array(fit.columns, object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return self

    def _seed(self) -> int:
        if not isinstance(self.random_state, numbers.Integral):
            return int(check_random_state(self.random_state).randint(SEED_LIMIT, dtype=np.int64))
        if not 0 <= int(self.random_state) < SEED_LIMIT:
            raise ValueError(f"random_state must be from 0 to {SEED_LIMIT - 1}")
        return int(self.random_state)

    def _alpha(self, alpha: float | None) -> float:
        return self.alpha if alpha is None else alpha

    @contextmanager
    def _inputs(self, X: Any) -> Iterator[tuple[TableFit, Rows]]:
        """The fit and the encoded rows, with JAX in the precision that the fit had."""
        check_is_fitted(self)
        fit, table = self._fit, values_of(_as_table(X))
        if fit.columns is None or not has_names(table):
            # Only the places of the columns can tie an array to a table, or a table to an array.
            frame = as_frame(table)
            if frame.shape[1] != fit.encoding.width:
                raise ValueError(
                    f"X has {frame.shape[1]} features, but RegionRegressor is expecting "
                    f"{fit.encoding.width} features as input"
                )
            if has_names(table) or hasattr(self, "feature_names_in_"):
                warnings.warn(
                    "only one of X and the training table has names: columns are taken in order",
                    stacklevel=4,
                )
            table = frame.set_axis(fit.columns or [f"x{n}" for n in range(frame.shape[1])], axis=1)
        with jax.enable_x64(fit.x64):
            yield fit, fit.rows(table)


def _as_table(X: Any) -> Any:
    """`X` if it is a table, and otherwise a checked array. The messages are scikit-learn's own."""
    if sparse.issparse(X):
        if np.prod(X.shape, dtype=float) > MAX_CELLS:
            raise ValueError(f"sparse X is made dense, and may have at most {MAX_CELLS:,} values")
        X = X.toarray()
    if has_names(values_of(X)):
        return X
    array = np.asarray(X)
    if array.ndim != 2:
        raise ValueError(
            f"X must have shape (rows, inputs), not {array.shape}. Reshape your data with "
            "X.reshape(-1, 1) if it has one input, or X.reshape(1, -1) if it is one row"
        )
    if array.dtype.kind == "c":
        raise ValueError("Complex data not supported")
    if not array.shape[1]:
        raise ValueError(
            f"X has 0 feature(s) (shape={array.shape}) while a minimum of 1 is required."
        )
    return array


def _as_outcomes(fit: TableFit, X: Any, y: Any) -> np.ndarray:
    """`y`, or the columns of `X` that it names, in the shape and the order of the fit's targets."""
    frame = as_frame(values_of(_as_table(X)))
    rows, names = len(frame), y if isinstance(y, list) else [y]
    if all(isinstance(name, str) for name in names) or np.isscalar(y):
        y = as_frame({name: typed_column(frame[find_column(frame, name)]) for name in names})
    if has_names(y) and len(fit.targets) > 1 and None not in fit.targets:
        frame = as_frame(y)
        y = frame[[find_column(frame, name) for name in fit.targets]]
    y = np.asarray(y, float)
    y = y[:, 0] if y.shape[1:] == (1,) else y
    if y.shape != (shape := (rows, *np.shape(fit.outcomes.offset))):
        raise ValueError(f"y must have shape {shape}, an outcome for each row of X, not {y.shape}")
    if gaps := np.sum(~is_known(y)):
        raise ValueError(f"y is missing in {gaps:,} rows, which are neither in nor out: drop them")
    return y


def _moved(p: Distribution, offset: np.ndarray) -> Distribution:
    """The distribution of y + `offset`, in the family of `p` if that has a location."""
    moved = copy.copy(p)
    if isinstance(p, dist.MixtureSameFamily):
        components = _moved(p.component_distribution, offset)
        return dist.MixtureSameFamily(p.mixing_distribution, components)
    if isinstance(p, dist.TransformedDistribution) or "loc" not in vars(p):
        return dist.TransformedDistribution(p, dist.transforms.AffineTransform(offset, 1.0))
    moved.loc = p.loc + offset.astype(p.loc.dtype)
    return moved
