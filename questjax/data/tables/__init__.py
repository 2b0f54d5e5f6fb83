"""Tables on disk: read as people save them, and written so that text stays text."""

from questjax.data.tables.reading import Table, read_table
from questjax.data.tables.writing import write_table

__all__ = ["Table", "read_table", "write_table"]
