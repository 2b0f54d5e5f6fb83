"""That finding a table among a file's lines takes work in proportion to their number."""

from questjax.data.tables.layout import find_table


def comparisons(rows):
    """How often line numbers are compared, in a file with a title and some blank lines."""
    made = []

    class Line(int):
        def __lt__(self, other):
            made.append(other)
            return int(self) < int(other)

        def __gt__(self, other):
            made.append(other)
            return int(self) > int(other)

    lines = [["Rainfall"], [], ["day", "depth"]]
    for row in range(rows):
        lines += [[]] * (row % 50 == 49) + [[str(row), "1.5"]]
    table = find_table({Line(n): cells for n, cells in enumerate(lines, 1)}, None, (), [])
    assert table["day"].tolist() == [str(row) for row in range(rows)]
    return len(made)


def test_four_times_the_rows_take_four_times_the_comparisons():
    assert 3 < comparisons(2000) / comparisons(500) < 5
