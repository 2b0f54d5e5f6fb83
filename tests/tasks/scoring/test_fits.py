import types

import pytest
from lines import Line, table

from questjax.estimator import RegionRegressor
from questjax.models import Bayesian


def agreeing(most, monkeypatch):
    """A Bayesian model whose chains agree with at most so many components."""

    def fit(model, *given):
        members = Line().fit(*given).members
        return types.SimpleNamespace(members=members, converged=model.components <= most)

    monkeypatch.setattr(Bayesian, "fit", fit)
    return RegionRegressor(model=Bayesian())


def test_components_are_dropped_until_the_chains_agree(monkeypatch):
    fitted = agreeing(2, monkeypatch).fit(table(60), "y")
    assert fitted._fit.fitted.converged and "cut to 2" in fitted.notes_[-1]


def test_chains_that_never_agree_are_refused(monkeypatch):
    with pytest.raises(ValueError, match="disagree even with one component"):
        agreeing(0, monkeypatch).fit(table(60), "y")
