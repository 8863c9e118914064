"""Text is split into words and numbers here, with errors that give their line."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

import numpy as np

from ...base.arrays import Array, Indices
from ...base.checks import shown
from ...base.errors import InputError
from ...base.limits import MAX_MAGNITUDE

DATA_LINE = re.compile(r"^[^\S\n]*+([^#\s].*)", re.MULTILINE)
_WORD = re.compile(r"\S+")
_SPACE = re.compile(r"\s")
_LARGEST_INTEGER = 1e15  # A float holds every integer up to this exactly.
_LONG_TEXT = 100_000  # Above this many characters, a list of all words costs too much memory.
_SPELLINGS = str.maketrans("dD−", "ee-")  # Fortran's exponents, and the typeset minus


def real(word: str) -> float:
    """Parse a finite number that is written as 1, 1.0e0, 1.0D+00 or 1/3."""
    try:
        value = float(word)
    except ValueError:
        top, slash, bottom = word.translate(_SPELLINGS).partition("/")
        try:
            value = float(top) / (float(bottom) if slash else 1)
        except (ValueError, ZeroDivisionError):
            hint = "; write decimals with a point, and spaces between numbers"
            hint = hint if re.search("[0-9][,;]", word) else ""
            raise InputError(f"{shown(word)} is not a number{hint}") from None
    if not abs(value) <= MAX_MAGNITUDE or "_" in word:
        raise InputError(f"{shown(word)} is not a finite number within {MAX_MAGNITUDE:g}")
    return value


def integer(word: str) -> int:
    """Parse an integer, which MATLAB may have written as 2.0000000e+00."""
    value = real(word)
    if not value.is_integer() or abs(value) > _LARGEST_INTEGER:
        raise InputError(f"{shown(word)} is not a whole number of at most 15 digits")
    return int(value)


def words(text: str) -> Iterable[str]:
    """Split the text at white space, without holding all the words of a long text at once."""
    return text.split() if len(text) < _LONG_TEXT else (match[0] for match in _WORD.finditer(text))


def reals(text: str) -> Array:
    """Parse a text of numbers that are separated by white space."""
    parts, start = [np.empty(0)], 0
    while start < len(text):
        space = _SPACE.search(text, start + _LONG_TEXT)
        end = space.end() if space else len(text)
        parts.append(_some_reals(text[start:end]))
        start = end
    return np.concatenate(parts)


def _some_reals(text: str) -> Array:
    """Parse plain numbers at once, and go word by word only for other spellings or a fault."""
    with suppress(ValueError):
        values = np.array(text.split(), float)
        if "_" not in text and (np.abs(values) <= MAX_MAGNITUDE).all():
            return values
    return np.fromiter(map(real, text.split()), float)


def whole(values: Array) -> Indices:
    """Convert numbers that must be integers."""
    if values.dtype.kind == "f":
        wrong = ~((values == np.rint(values)) & (np.abs(values) <= _LARGEST_INTEGER))
        if wrong.any():
            raise InputError(f"{values[wrong][0]:g} is not a whole number of at most 15 digits")
    return values.astype(int)


def sections_of(text: str, heading: re.Pattern[str]) -> Iterator[tuple[re.Match[str], str]]:
    """Yield each match of a heading, with the text between it and the next."""
    matches = [*heading.finditer(text)]
    ends = [*(match.start() for match in matches[1:]), len(text)]
    return ((match, text[match.end() : end]) for match, end in zip(matches, ends, strict=False))


def check_remaining(count: int, remaining: int) -> None:
    """Refuse a count that the rest of a file cannot hold, before memory is taken for it."""
    if not 0 <= count <= remaining:
        raise InputError(
            f"a count asks for {count} numbers, and at most {remaining} follow; the file is cut "
            "short, or the count is wrong"
        )


class Numbers:
    """A stream of the numbers in a text. A `dtype` says how a binary stream would store them."""

    def __init__(self, text: str) -> None:
        self._values, self._position = reals(text), 0

    @property
    def remaining(self) -> int:
        """Return how many numbers have not been taken."""
        return len(self._values) - self._position

    def take(self, count: int, dtype: str = "<f8") -> Array:
        """Take the next `count` numbers."""
        check_remaining(count, self.remaining)
        self._position += count
        return self._values[self._position - count : self._position]

    def integers(self, count: int, dtype: str = "<i8") -> Indices:
        """Take the next `count` numbers, which must be integers."""
        return whole(self.take(count, dtype))

    def integer(self, dtype: str = "<i8") -> int:
        """Take one integer."""
        return int(self.integers(1, dtype)[0])

    def finish(self) -> None:
        """Refuse numbers that are left over."""
        if self.remaining:
            raise InputError(f"it holds {self.remaining} more numbers than its counts announce")


def check_count(found: int, wanted: int, what: str) -> None:
    """Refuse a list of numbers that has the wrong length."""
    if found != wanted:
        numbers = "number" if wanted == 1 else "numbers"
        raise InputError(f"{what} should be {wanted} {numbers}, not {found}")


class Cursor:
    """A cursor steps through the lines or words that a pattern's first group finds in a text."""

    def __init__(self, text: str, pattern: re.Pattern[str]) -> None:
        self._text = text
        self._matches = filter(lambda match: match[1], pattern.finditer(text))
        self._next = next(self._matches, None)
        self.position = 0  # Errors are reported at this offset, that of the item last taken.

    def peek(self) -> str:
        """Return the next item without taking it, or an empty string at the end."""
        return self._next[1] if self._next else ""

    def take(self, what: str) -> str:
        """Take the next item. `what` describes it, for the message if the file ends first."""
        match = self._next
        if match is None:
            raise InputError(f"the file ends before {what}; it is cut short, or a count is wrong")
        self.position, self._next = match.start(), next(self._matches, None)
        return match[1]

    @contextmanager
    def at(self, position: int) -> Iterator[None]:
        """Report any error in the block at the position of an earlier item."""
        current, self.position = self.position, position
        yield
        self.position = current

    @contextmanager
    def locating_errors(self) -> Iterator[None]:
        """Prefix the message of any InputError in the block with the current line."""
        try:
            yield
        except InputError as error:
            line = self._text.count("\n", 0, self.position) + 1
            raise InputError(f"line {line}: {error}") from None
