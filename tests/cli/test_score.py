import io
import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import num2date

from questjax.cli import main, pictures, score, steps

TARGET = "$ cost_$"
# With four encoded inputs, the shape that the networks' own tests compile.
ROWS = 1000


def run(*arguments):
    main(["score", *map(str, arguments)])


def table(rows, seed):
    """Outcomes at ±3 around a trend, with a code and a kind that a spreadsheet would mangle."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 4, rows).round(2)
    y = rng.normal(x + rng.choice([-3, 3], rows), 0.3).round(4)
    kind = rng.choice(["=A1", "b", "d", "e"], rows)
    return pd.DataFrame({"id": [f"{i:05}" for i in range(rows)], "x": x, "kind": kind, TARGET: y})


@pytest.fixture
def train(tmp_path):
    table(ROWS, 0).to_csv(tmp_path / "train.csv", index=False, sep=";", decimal=",")
    return tmp_path / "train.csv"


def test_scores_each_training_row_with_two_pieces(train, tmp_path, capsys):
    run(train, "--target", TARGET.upper(), "--out", tmp_path / "out")
    scores = pd.read_csv(tmp_path / "out" / "scores.csv", dtype={"id": str})
    results = "mode region volume aleatoric epistemic total score declined"
    assert " ".join(scores.columns[4:]) == results
    assert scores["id"].equals(table(ROWS, 0)["id"]) and set(scores["kind"]) == {"'=A1", *"bde"}
    regions = [np.array(json.loads(region)) for region in scores["region"]]
    np.testing.assert_allclose([np.diff(r).sum() for r in regions], scores["volume"], rtol=1e-3)
    assert np.median([len(region) for region in regions]) == 2
    assert scores["volume"].mean() == pytest.approx(4 * 1.645 * 0.3, rel=0.15)
    pairs = zip(regions, table(ROWS, 0)[TARGET], strict=True)
    covered = np.mean([((r[:, 0] <= y) & (y <= r[:, 1])).any() for r, y in pairs])
    printed = capsys.readouterr().out
    assert f"1,000 training rows: {covered:.1%}" in printed and "'id': left out" in printed
    written = {path.name for path in (tmp_path / "out").iterdir()}
    assert written == {"scores.csv", "regions.png", "retention.png", "calibration.png"}


def test_declines_one_new_row_of_an_unseen_category(train, tmp_path, capsys):
    (tmp_path / "new.csv").write_text("kind,x\nc,2.5\n")
    run(train, "--target", TARGET, "--predict", tmp_path / "new.csv", "--out", tmp_path)
    (row,) = pd.read_csv(tmp_path / "scores.csv").itertuples()
    assert abs(row.mode - 2.5) == pytest.approx(3, abs=0.3)
    assert np.isnan([row.region, row.volume]).all() and "'kind' is an unseen" in row.declined
    assert "warning: declined rows (1)" in capsys.readouterr().err
    assert steps.is_scores(tmp_path / "scores.csv") and score._is_picture(tmp_path / "regions.png")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (b"", [], "empty"),
        (bytes(range(256)) * 9, [], "binary"),
        (b"x,y\n1,2\n2,5\n4,3\n", [], "too few rows"),
        (b"x,y\n1,2\n2,2\n", [], "constant"),
        (b"x,y\n1,a\n2,b\n", [], "not text"),
        (b"x,yy\n1,2\n2,3\n", [], "did you mean 'yy'"),
        (b"x,y\n1,2\n2,3\n", ["--alpha", "90"], "alpha"),
        (b"x,y\n1,2\n2,3\n", ["--alpha", "1e-320"], "too few rows"),
        (b"x,y\n1,2\n", [], "too few rows"),
        (b"x,y\n1,2\n2,3\n", ["--seed", "-1"], "--seed"),
        (b"x,y\n" + b"1,2\n2,3\n" * 20, ["--predict", "absent.csv"], "absent.csv"),
    ],
    ids=range(11),
)
def test_bad_input_gives_one_line_and_no_output(tmp_path, content, options, message):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(SystemExit, match=message) as stopped:
        run(tmp_path / "t.csv", "--target", "y", "--out", tmp_path / "out", *options)
    assert "\n" not in stopped.value.code and not (tmp_path / "out").exists()


def test_draws_a_long_tail_over_dates():
    rows = pd.DataFrame({"day": pd.to_datetime(["2024-01-01", "2024-02-01", "2024-03-01"])})
    y = np.array([1.0, 2.0, 900.0])
    results = {"mode": y, "observed": y, "intervals": y[:, None, None] * [0.5, 2]}
    (ax,) = pictures.regions(results, rows, ["day"], y, ["y"], 0.1).axes
    assert [day.month for day in num2date(ax.dataLim.intervalx)] == [1, 3]
    assert ax.get_yscale() == "symlog" and ax.get_ylim()[1] >= 1800


@pytest.mark.parametrize("targets", [2, 3])
def test_draws_several_targets_in_the_plane(targets):
    y = np.random.default_rng(0).random((40, targets))
    square = [[[[0, 0], [9, 0], [9, 9], [0, 9], [0, 0]]]] if targets == 2 else None
    results = {
        "mode": y,
        "observed": y[::-1],
        "score": y[:, 0],
        "region": [json.dumps(square)] * 40,
    }
    figure = pictures.regions(results, None, [], y, ["a", "b", "c"][:targets], 0.1)
    figure.savefig(io.BytesIO())
    assert len(figure.axes[0].patches) == 4
    assert (figure.axes[0].get_xlim()[1] >= 9) == (targets == 2)
    distance = np.linalg.norm((y - y[::-1]) / 0.5, axis=1).mean()
    curve = pictures.retention(results, np.full(targets, 0.5)).axes[1].lines[0]
    assert curve.get_ydata()[-1] == pytest.approx(distance, rel=1e-5)


@pytest.mark.parametrize("name", ["scores.csv", "regions.png"])
def test_never_overwrites_what_it_did_not_write(train, tmp_path, name):
    (tmp_path / name).write_text("mine\r\n")
    with pytest.raises(SystemExit, match="no earlier output"):
        run(train, "--target", TARGET, "--out", tmp_path)
    assert (tmp_path / name).read_bytes() == b"mine\r\n"


def test_never_overwrites_its_input(train, tmp_path):
    path = train.rename(tmp_path / "scores.csv")
    with pytest.raises(SystemExit, match="would overwrite"):
        run(path, "--target", TARGET, "--out", tmp_path)
    with pytest.raises(SystemExit, match="is a file"):
        run(path, "--target", TARGET, "--out", path / "results")
