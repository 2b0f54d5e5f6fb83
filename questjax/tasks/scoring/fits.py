"""A model's fits to parts of one table, each with nothing learnt from any other row."""

import dataclasses
import inspect
from typing import Any, NamedTuple

import jax
import numpy as np

from questjax.data.encoding import Encoding, relearnt
from questjax.models import Bayesian, Fitted, Model, Networks
from questjax.tasks.scoring.blocks import log
from questjax.tasks.scoring.folds import RUNS, Fold, blocks
from questjax.tasks.scoring.outcomes import Outcomes
from questjax.tasks.scoring.single import Single, describe_single
from questjax.tasks.scoring.training import Training


class Learnt(NamedTuple):
    """All that comes from the rows of one mask."""

    encoding: Encoding
    outcomes: Outcomes
    fitted: Fitted


class Part(NamedTuple):
    """The held-out `rows` of a fold, as the inputs `x` of its fit."""

    rows: np.ndarray
    x: np.ndarray
    outcomes: Outcomes
    fitted: Fitted


class Fits:
    """One model's fits to masks of a table's rows, each made once."""

    def __init__(self, training: Training, model: Model | None, key: jax.Array) -> None:
        self.training, self.model, self.key = training, _checked(model), key
        self.made: dict[bytes, Learnt] = {}

    def on(self, mask: np.ndarray) -> Learnt:
        """The medians, the categories and the outcomes' limits come from these rows alone too."""
        if (name := mask.tobytes()) not in self.made:
            log.info("fit %d, on %s rows", number := len(self.made) + 1, f"{mask.sum():,}")
            training, outcomes = self.training, self.training.outcomes
            encoding = relearnt(training.encoding, training.values[mask])
            groups, more = blocks(training.groups, training.time, mask, RUNS), dict[str, Any]()
            # A model that holds out rows of its own, to stop early, is told which belong together.
            if groups is not None and "groups" in inspect.signature(self.model.fit).parameters:
                more["groups"] = groups if len(np.unique(groups[mask])) > 1 else None
            x, y = encoding.inputs(training.values), training.y - outcomes.offset
            fitted = self.model.fit(jax.random.fold_in(self.key, number), x, y, mask, **more)
            if isinstance(outcomes, Single):
                outcomes = describe_single(training.y[mask])._replace(offset=outcomes.offset)
            self.made[name] = Learnt(encoding, outcomes, fitted)
        return self.made[name]

    def part(self, fold: Fold) -> Part:
        encoding, outcomes, fitted = self.on(fold.learnt)
        x = encoding.inputs(self.training.values.iloc[fold.rows])
        return Part(fold.rows, x, outcomes, fitted)

    def settle(self, masks: list[np.ndarray]) -> list[str]:
        """Drop a Bayesian model's components until its chains agree on these masks, and say so."""
        model, notes = self.model, []
        while isinstance(model, Bayesian) and not all(converged(self.on(m)) for m in masks):
            if model.components == 1:
                raise ValueError(
                    "the Bayesian model's chains disagree even with one component, so its members "
                    "are no posterior's: give it more draws, or use the networks"
                )
            self.model = model = dataclasses.replace(model, components=model.components - 1)
            self.made.clear()
            notes = [f"the chains disagreed until the components were cut to {model.components}"]
        return notes


def _checked(model: Any) -> Model:
    model = Networks() if model is None else model
    if isinstance(model, type) or not hasattr(model, "fit") or hasattr(model, "__sklearn_tags__"):
        raise ValueError(
            f"model must give densities, as do Networks() and Experts(), and not be {model!r}"
        )
    return model


def converged(learnt: Learnt) -> bool:
    return bool(np.all(getattr(learnt.fitted, "converged", True)))
