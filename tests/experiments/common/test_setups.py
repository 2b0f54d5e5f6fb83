import pytest

from questjax.models import Experts
from questjax.runs import Run

from common.setups import model_of_run


def begin(out, model_settings):
    settings = {"model": "experts", "model_settings": model_settings}
    Run(out=out, seeds=1).complete(settings, lambda seed: {"value": seed})


def test_a_new_run_has_the_defaults(tmp_path):
    assert model_of_run("experts", Run(out=tmp_path)) == (
        Experts(),
        {"model": "experts", "model_settings": vars(Experts())},
    )


@pytest.mark.parametrize("merged", [False, True])
def test_a_stored_run_keeps_its_settings(tmp_path, merged):
    begin(tmp_path / "old", {"members": 3})
    run = Run(out=tmp_path / ("new" if merged else "old"), merge=(tmp_path / "old",) * merged)
    assert model_of_run("experts", run) == (
        Experts(members=3),
        {"model": "experts", "model_settings": {"members": 3}},
    )


def test_settings_that_the_model_lacks_are_refused(tmp_path):
    begin(tmp_path, {"depth": 3})
    _, settings = model_of_run("experts", Run(out=tmp_path))
    with pytest.raises(ValueError, match="other settings"):
        begin(tmp_path, settings["model_settings"])
