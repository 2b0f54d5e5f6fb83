"""Other people's methods for intervals: for each, how to fit it and how to read its band."""

from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from typing import Any

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from common.conformal import Band, Fits, conformal_band, refitted

ALPHA = 0.1
QUANTILES = [ALPHA / 2, 1 - ALPHA / 2]
# Boosting stops early, on this share of its rows, so that it too needs no tuning.
VALIDATION = 0.2

Ends = tuple[np.ndarray, np.ndarray]


def quantile(fits: Fits, x: np.ndarray, y: np.ndarray, new_x: np.ndarray) -> Ends:
    """Conformalised quantile regression on scikit-learn's gradient boosting."""

    def fit(x: np.ndarray, y: np.ndarray) -> list:
        return [_boosting(len(y))(quantile=q).fit(x, y) for q in QUANTILES]

    def band(fitted: list, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        low, high = np.sort([model.predict(x) for model in fitted], axis=0)
        return low, high, 1.0

    return _on_our_folds(fits, fit, band, x, y, new_x)


def forest(fits: Fits, x: np.ndarray, y: np.ndarray, new_x: np.ndarray) -> Ends:
    """The quantiles of quantile-forest, conformalised. Its leaves hold five rows or more."""
    from quantile_forest import RandomForestQuantileRegressor

    def fit(x: np.ndarray, y: np.ndarray) -> Any:
        settings = {"min_samples_leaf": 5, "max_samples_leaf": None, "random_state": 0}
        return RandomForestQuantileRegressor(**settings).fit(x, y)

    def band(fitted: Any, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        low, high = fitted.predict(x, quantiles=QUANTILES).T
        return low, high, 1.0

    return _on_our_folds(fits, fit, band, x, y, new_x)


def ngboost(fits: Fits, x: np.ndarray, y: np.ndarray, new_x: np.ndarray) -> Ends:
    """NGBoost's normal mean ± c σ, with c conformal."""
    from ngboost import NGBRegressor

    def fit(x: np.ndarray, y: np.ndarray) -> Any:
        # At its default rate of 0.01 the 500 rounds often end before the early stop.
        settings = {"learning_rate": 0.05, "early_stopping_rounds": 20, "random_state": 0}
        with redirect_stdout(None):
            return NGBRegressor(validation_fraction=VALIDATION, **settings).fit(x, y)

    def band(fitted: Any, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        normal = fitted.pred_dist(x, max_iter=fitted.best_val_loss_itr + 1).params
        return normal["loc"], normal["loc"], normal["scale"]

    return _on_our_folds(fits, fit, band, x, y, new_x)


def mapie(fits: Fits, x: np.ndarray, y: np.ndarray, new_x: np.ndarray) -> Ends:
    """MAPIE's conformalised quantile regression, which takes one split: our first."""
    from mapie.regression import ConformalizedQuantileRegressor

    learnt = fits[0][0]
    regressor = ConformalizedQuantileRegressor(_boosting(learnt.sum())(), 1 - ALPHA)
    regressor.fit(x[learnt], y[learnt]).conformalize(x[~learnt], y[~learnt])
    _, ends = regressor.predict_interval(new_x, symmetric_correction=True)
    return ends[:, 0, 0], np.maximum(ends[:, 0, 0], ends[:, 1, 0])


def _boosting(rows: int) -> Callable[..., HistGradientBoostingRegressor]:
    return partial(
        HistGradientBoostingRegressor,
        loss="quantile",
        early_stopping=True,
        max_iter=500,
        validation_fraction=VALIDATION,
        min_samples_leaf=int(np.clip(rows // 20, 5, 20)),
        random_state=0,
    )


def _on_our_folds(
    fits: Fits, fit: Callable, band: Band, x: np.ndarray, y: np.ndarray, new_x: np.ndarray
) -> Ends:
    return conformal_band(refitted(fits, fit, x, y), band, x, y, new_x, ALPHA)
