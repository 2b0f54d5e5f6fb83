import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from lines import table

from questjax.cli import main
from questjax.estimator import RegionRegressor


def run(command):
    main(command.split())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("command")
    rows = table(200).assign(who=np.arange(200) // 4)[["size", "y", "kind", "who"]]
    rows.to_csv(folder / "train.csv", index=False, sep=";", decimal=",")
    run(f"fit {folder}/train.csv --target Y --groups who --model experts --out {folder}/model")
    return folder


@pytest.fixture(autouse=True)
def inside(folder, monkeypatch):
    monkeypatch.chdir(folder)


def test_predictions_are_those_of_the_loaded_estimator(capsys):
    (new := table(200, seed=1)).to_csv("new.csv", index=False)
    run("predict model new.csv --out deep/scores.csv --alpha 0.2")
    scores, loaded = pd.read_csv("deep/scores.csv"), RegionRegressor.load("model")
    np.testing.assert_allclose(scores["mode"], loaded.predict(new), atol=1e-5)
    np.testing.assert_allclose(scores["volume"], loaded.predict_region(new, 0.2).volume, rtol=1e-5)
    assert scores["mode"].corr(2 * new["size"] + 5 * (new["kind"] == "b")) > 0.95
    printed = capsys.readouterr()
    assert f"200 new rows: {loaded.covers(new, new['y'], 0.2).mean():.1%}, worst" in printed.out
    assert "scoring 200 rows" in printed.err


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("kind;size\nb;1,250\n", ""),
        ("1.25,b,0\n", "--header-line 0"),
        ("1.25,7,b,0\n", "--header-line 0"),
    ],
)
def test_new_rows_are_read_as_the_training_file_was(folder, content, options, capsys):
    (folder / "one.csv").write_text(content)
    run(f"predict model one.csv --out one_scored.csv --quiet {options}")
    assert pd.read_csv("one_scored.csv")["mode"][0] == pytest.approx(7.5, abs=0.7)
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("predict train.csv train.csv --out out", "no saved model"),
        ("predict absent train.csv --out out", "cannot be opened"),
        ("predict model train.csv --out model", "would overwrite"),
        ("predict model train.csv --out .", "is a folder"),
        ("predict model train.csv --out out --alpha 0.001", "too small"),
        ("fit train.csv --target y --out train.csv", "would overwrite"),
        ("predict model other.csv --out train.csv", "no earlier output"),
        ("predict other other.csv --out model", "no earlier output"),
        ("fit other.csv --target y --out train.csv", "no earlier output"),
        ("fit train.csv --target y --out model/out", "is a file"),
        ("fit train.csv --target y --time when --out out", "no column 'when'"),
    ],
)
def test_bad_input_gives_one_line_and_no_output(folder, command, message):
    with pytest.raises(SystemExit, match=rf"\Aerror: .*{message}.*\Z"):
        run(command)
    assert not (folder / "out").exists()


@pytest.mark.quick
@pytest.mark.parametrize(
    "command", ["predict model train.csv", "fit train.csv --target y --independent --model experts"]
)
def test_an_earlier_output_is_replaced_and_stays_private(tmp_path, command):
    run(f"{command} --out {tmp_path}/out")
    (path := tmp_path / "out").chmod(0o600)
    before = path.read_bytes()
    run(f"{command} --out {path} --alpha 0.3")
    assert path.read_bytes() != before and path.stat().st_mode & 0o777 == 0o600
    assert list(tmp_path.iterdir()) == [path]


def test_help_needs_none_of_the_extras():
    code = "import sys; sys.modules.update(pandas=None, sklearn=None, matplotlib=None)\n"
    code += "from questjax.cli import main; main(['fit', '--help'])"
    assert b"--target" in subprocess.run([sys.executable, "-c", code], capture_output=True).stdout
