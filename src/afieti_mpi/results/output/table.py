"""Tables for spreadsheets and scripts, as CSV files."""

import csv
import io
from collections.abc import Mapping, Sequence

from .files import PathLike, replacing


def write_rows(path: PathLike, rows: Sequence[Mapping[str, object]]) -> None:
    """Write the rows under a line of all their keys. A value that is missing or None is empty."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    text = io.StringIO()
    csv.writer(text).writerow(columns)
    csv.DictWriter(text, columns, quoting=csv.QUOTE_NONNUMERIC).writerows(rows)
    # Without the mark at its start, Excel would read a file of UTF-8 in a legacy encoding.
    encoding = "ascii" if text.getvalue().isascii() else "utf-8-sig"
    with replacing(path) as draft:
        draft.write_bytes(text.getvalue().encode(encoding, "replace"))
