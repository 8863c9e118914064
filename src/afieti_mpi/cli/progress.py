"""A progress bar for the iteration, on a terminal only."""

import math
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from .console import Console

if TYPE_CHECKING:
    from petsc4py import PETSc


@contextmanager
def progress(ksp: "PETSc.KSP", console: Console, words: list[str]) -> Iterator[None]:
    """Show the share of the tolerance's digits that is reached, unless a PETSc monitor prints."""
    watched = console.speaks and sys.stderr is not None and sys.stderr.isatty()
    if not watched or any("monitor" in word for word in words):
        yield
        return
    from tqdm import tqdm

    digits = -math.log10(min(max(ksp.rtol, 1e-16), 0.1))
    layout = "{percentage:3.0f}%|{bar:30}| {elapsed} {desc}"
    first = 0.0
    columns, rows = shutil.get_terminal_size()  # tqdm draws nothing where a terminal claims 0 rows
    with tqdm(
        total=digits, leave=False, ncols=columns - 1, nrows=rows, miniters=0, bar_format=layout
    ) as bar:

        def monitor(_: "PETSc.KSP", iteration: int, norm: float) -> None:
            nonlocal first
            if not 0 < norm < math.inf:
                return
            first = first or norm
            bar.set_description_str(f"iteration {iteration}, residual {norm / first:.1e}", False)
            bar.update(max(0.0, min(digits, math.log10(first / norm)) - bar.n))

        ksp.setMonitor(monitor)
        yield
