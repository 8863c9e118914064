"""The values along the paths, as a CSV file."""

import csv
import io
from collections.abc import Iterator, Mapping, Sequence
from math import isfinite

from ...base.errors import InputError
from ..sample import TENSOR_PARTS
from ..sites.paths import Curves
from .files import PathLike, replacing


def write_table(path: PathLike, cases: Mapping[str, Sequence[Curves]]) -> None:
    """Write a row for each point of each path in each case. In a hole, the values are left empty.

    A problem without load cases has one whose name is empty, and gets no column for it.
    """
    rows = [row for case, lines in cases.items() for line in lines for row in _rows(case, line)]
    if not rows:
        raise InputError(f"{path}: the problem has no [[path]], whose values a CSV file would hold")
    columns = list(dict.fromkeys(key for row in rows for key in row))
    text = io.StringIO()
    csv.writer(text).writerow(columns)
    csv.DictWriter(text, columns, quoting=csv.QUOTE_NONNUMERIC).writerows(rows)
    # Without the mark at its start, Excel would read a file of UTF-8 in a legacy encoding.
    encoding = "ascii" if text.getvalue().isascii() else "utf-8-sig"
    with replacing(path) as draft:
        draft.write_bytes(text.getvalue().encode(encoding, "replace"))


def _rows(case: str, line: Curves) -> Iterator[dict[str, str | float]]:
    names = ({"case": _as_text(case)} if case else {}) | {"path": _as_text(line.name)}
    columns = {"distance": line.distance} | dict(zip("xyz", line.points.T, strict=False))
    for name, values in line.values.items():
        parts = TENSOR_PARTS if name == "stress" else "xyz"
        keys = [name] if values.shape[1] == 1 else [f"{name}_{part}" for part in parts]
        columns |= zip(keys, values.T, strict=False)
    for row in zip(*(column.tolist() for column in columns.values()), strict=True):
        yield {**names, **{key: x for key, x in zip(columns, row, strict=True) if isfinite(x)}}


def _as_text(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet could take for a formula or a number."""
    return name if name[:1].isalpha() else f"'{name}"
