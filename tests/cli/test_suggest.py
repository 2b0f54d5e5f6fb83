import numpy as np
import pandas as pd
import pytest

from questjax.cli import main


def run(options, table="table.csv"):
    main(f"suggest {table} --target y --model experts {options}".split())


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    """200 rows. Every second one with x below 1 has an outcome, and x runs to 4."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.uniform(0, 1, 150), rng.uniform(1, 4, 50)]).round(3)
    y = np.where((x < 1) & (np.arange(200) % 2 == 0), rng.normal(x, 0.1), np.nan)
    rows = pd.DataFrame({"id": [f"={n:04}" for n in range(200)], "row": x, "y": y})
    rows.to_csv("table.csv", index=False)
    return rows


def test_it_writes_unmeasured_rows_as_they_came_from_where_nothing_is_known(table, capsys):
    run("--rows 10 --out deep/next.csv")
    chosen = pd.read_csv("deep/next.csv")
    assert list(chosen) == ["row_", "id", "row", "y"]
    assert chosen["id"].tolist() == ["'" + name for name in table["id"][chosen["row_"] - 1]]
    assert chosen["id"].nunique() == 10 and chosen["y"].isna().all()
    # Chance would put four there.
    assert (chosen["row"] > 1).sum() >= 8 and np.ptp(chosen["row"]) > 2
    assert "Chose 10 of 125 rows" in capsys.readouterr().out
    run("--rows 10 --out deep/next.csv")
    chosen.assign(y=1.0).to_csv("deep/next.csv", index=False)
    with pytest.raises(SystemExit, match="no earlier output"):
        run("--rows 10 --out deep/next.csv")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--rows 126 --out next.csv", "from 1 to the 125 rows"),
        ("--rows 0 --out next.csv", "from 1 to the 125 rows"),
        ("--rows 5 --out table.csv", "would overwrite"),
    ],
)
def test_bad_options_end_in_one_line(options, message, tmp_path):
    with pytest.raises(SystemExit, match=message):
        run(options)
    assert [path.name for path in tmp_path.iterdir()] == ["table.csv"]


def test_a_table_needs_rows_with_an_outcome_and_rows_without(table):
    table.dropna().to_csv("full.csv", index=False)
    with pytest.raises(SystemExit, match="every row has an outcome"):
        run("--rows 5 --out next.csv", "full.csv")
    table[:20].to_csv("short.csv", index=False)
    with pytest.raises(
        SystemExit, match=r"too few rows: 10 have an outcome, and a fit needs .* 30"
    ):
        run("--rows 5 --out next.csv", "short.csv")
