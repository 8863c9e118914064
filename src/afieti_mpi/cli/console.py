"""Printing once for all ranks, on any terminal, and also when nobody reads the output."""

import math
import os
import stat
import subprocess
import sys
from collections.abc import Iterable, Sequence
from typing import TextIO

_ROUND_OFF = 1e-7  # the relative size of what a solve to the default tolerance cannot tell from 0


class Console:
    """The standard streams. All ranks call it alike, and only the one that `speaks` prints."""

    def __init__(self, speaks: bool) -> None:
        self.speaks = speaks
        self.failure: OSError | None = None  # what stopped standard output, a closed pipe aside
        self._warned: set[str] = set()

    def say(self, *lines: str) -> None:
        self._write(sys.stdout, lines)

    def warn(self, *texts: str) -> None:
        """Print each warning that has not been printed yet."""
        for text in texts:
            if text not in self._warned:
                self._warned.add(text)
                self._write(sys.stderr, [f"warning: {text}"])

    def error(self, text: str, details: Iterable[str] = ()) -> None:
        self._write(sys.stderr, [f"error: {text}", *details])

    def _write(self, stream: TextIO | None, lines: Iterable[str]) -> None:
        if not self.speaks or stream is None:
            return
        encoding = stream.encoding or "utf-8"
        try:
            stream.write("".join(f"{_printable(line, encoding)}\n" for line in lines))
            stream.flush()
        except OSError as error:
            # The solve and its files are still wanted, so the rest of the text goes nowhere.
            with open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())
            if stream is sys.stdout and not isinstance(error, BrokenPipeError):
                self.failure = error


def outlast_the_reader() -> None:
    """Keep standard output writable for C libraries after its reader has gone, as `head` does.

    PETSc treats a failed write as an error, so `afieti run -ksp_monitor | head` would abort without
    its files. The pipe is fed through a `cat`, and once that has failed a second discards the rest.
    """
    if sys.__stdout__ is None:
        return
    output = sys.__stdout__.fileno()
    if stat.S_ISFIFO(os.fstat(output).st_mode):
        reader, writer = os.pipe()
        relay = "exec 3<&0; { cat <&3; cat <&3 >/dev/null; } 2>/dev/null &"
        subprocess.run(relay, shell=True, stdin=reader, check=True)
        os.dup2(writer, output)
        os.close(reader)
        os.close(writer)


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return the rows as lines, with their columns aligned on the left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def vector(values: Iterable[float], scale: float = 0.0) -> str:
    """Format a vector to six digits, with 0 for round-off beside `scale` or the largest entry."""
    values = list(values)
    noise = _ROUND_OFF * max(scale, *map(abs, values))
    return f"({', '.join('0' if abs(v) <= noise else f'{v:.6g}' for v in values)})"


def coordinates(point: Iterable[float], size: float) -> list[str]:
    """Format a point's coordinates to a millionth of the part's size, however far away it lies."""
    decimals = 5 - math.floor(math.log10(size))
    return [f"{round(x, decimals) + 0.0:.15g}" for x in point]


def position(point: Iterable[float], size: float) -> str:
    return f"({', '.join(coordinates(point, size))})"


def counted(number: int, noun: str) -> str:
    plural = f"{noun}es" if noun.endswith("ch") else f"{noun}s"
    return f"{number:,} {noun if number == 1 else plural}"


def _printable(line: str, encoding: str) -> str:
    """Return one line that the terminal can show, whatever the user's names have put into it."""
    if not line.isprintable():
        line = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in line)
    return line.encode(encoding, "backslashreplace").decode(encoding)
