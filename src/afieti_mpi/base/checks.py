"""These functions check input values, for geometries and problems alike.

A check takes the value's key and the value. It returns the value in a plain, immutable form, or
raises an InputError that names the key, shows the value and says what it should be.
"""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence, Set
from contextlib import contextmanager
from difflib import get_close_matches
from itertools import islice
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from .arrays import Array
from .errors import InputError

T = TypeVar("T")

LARGEST = 1e100  # No input number may be larger, so that products of a few of them stay finite.
_LONGEST_SHOWN = 80  # A message quotes this many characters of a text, to stay one short line.


def shown(value: Any, depth: int = 2) -> str:
    """Return the value in one short line, as a problem file would spell it."""
    value = plain(value)
    if isinstance(value, str):
        text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in value[:_LONGEST_SHOWN])
        return f'"{text}..."' if len(value) > _LONGEST_SHOWN else f'"{text}"'
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int) and value.bit_length() > 100:
        return "a huge integer"
    if value is None or isinstance(value, Real):
        return str(value)
    if isinstance(value, Mapping):
        return "{...}"
    if is_list(value):
        items = [shown(item, depth - 1) for item in islice(value, max(3 * depth, 0))]
        if len(items) < len(value):
            items.append("...")
        return f"[{', '.join(items)}]"
    return "<function>" if callable(value) else f"<{type(value).__name__}>"


def shown_path(name: str) -> str:
    """Return a file's name as the user wrote it, or quoted if it is empty or not printable."""
    return name if name and name.isprintable() else shown(name)


def listing(items: Sequence[object], most: int = 20) -> str:
    """Join the first `most` items with commas."""
    return ", ".join(map(str, items[:most])) + (", ..." if len(items) > most else "")


@contextmanager
def labelled(label: str) -> Iterator[None]:
    """Prefix the message of any InputError in the block with `label`, unless it is empty."""
    try:
        yield
    except InputError as error:
        error.args = (f"{label}: {error}" if label else str(error),)
        raise


def plain(value: Any) -> Any:
    """Convert a numpy scalar to a Python scalar, and return any other value as it is."""
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and not value.ndim):
        return value.item()
    return value


def is_list(value: Any) -> bool:
    """Return whether the value is a sequence, a set or an array, and not a text."""
    if isinstance(value, np.ndarray):
        return bool(value.ndim)
    return isinstance(value, Sequence | Set) and not isinstance(value, str | bytes)


def is_number(value: Any) -> bool:
    """Return whether the value is a real number other than True and False."""
    return isinstance(value, Real) and not isinstance(value, bool)


def is_integer(value: Any) -> bool:
    """Return whether the value is an integer other than True and False."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def store(instance: object, **values: object) -> None:
    """Set fields of a frozen dataclass to their checked values, while it is being constructed."""
    for name, value in values.items():
        object.__setattr__(instance, name, value)


def number(key: str, value: Any, *, positive: bool = False) -> float:
    """Check a real number, whose magnitude may not exceed `LARGEST`."""
    value = plain(value)
    if not is_number(value):
        hint = ", without quotes or units" if isinstance(value, str) else ""
        raise InputError(f"{key} = {shown(value)} must be a number{hint}")
    if not abs(value) <= LARGEST:
        raise InputError(f"{key} = {shown(value)} must be finite, and within {LARGEST:g}")
    if positive and not value >= 1 / LARGEST:
        least = f"at least {1 / LARGEST:g}" if value > 0 else "positive"
        raise InputError(f"{key} = {shown(value)} must be {least}")
    return float(value)


def whole(key: str, value: Any, low: int, high: float = math.inf, otherwise: str = "") -> int:
    """Check an integer from `low` to `high`. The message ends in `otherwise`."""
    value = plain(value)
    if not (is_integer(value) and low <= int(value) <= high):
        bounds = f"from {low} to {high}" if high < math.inf else f"of at least {low}"
        quotes = ", without quotes" if isinstance(value, str) and value.strip().isdigit() else ""
        raise InputError(f"{key} = {shown(value)} must be an integer {bounds}{quotes}{otherwise}")
    return int(value)


def choice(key: str, value: Any, options: Sequence[str]) -> str:
    """Check that the value is one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{key} = {shown(value)} must be one of {listing([*map(shown, options)])}")
    return str(value)


def text(key: str, value: Any) -> str:
    """Check a text that is not blank."""
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{key} = {shown(value)} must be some text, in quotes")
    return str(value)


def several(key: str, value: Any, check: Callable[[str, Any], T]) -> tuple[T, ...]:
    """Apply `check` to each item of a list that is not empty, or to a single item."""
    if not is_list(value):
        return (check(key, value),)
    if not len(value):
        raise InputError(f"{key} = [] picks nothing; give at least one")
    return tuple(check(f"{key}[{i}]", item) for i, item in enumerate(value))


def members(key: str, value: Any, kind: str) -> tuple[Any, ...]:
    """Return the items of any iterable but a text or a mapping. `kind` says what they should be."""
    value = plain(value)
    if isinstance(value, str | bytes | Mapping) or not (
        isinstance(value, Iterable) or hasattr(value, "__getitem__")
    ):
        raise InputError(f"{key} must be a list of {kind}, not {shown(value)}")
    return tuple(value)


def real_array(key: str, value: Any) -> Array:
    """Return a read-only, C-ordered copy of a rectangular array of real numbers."""
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "fiuO":
            raise TypeError
        array = np.array(array, dtype=float, order="C")
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{key} must hold real numbers, in rows of equal length") from None
    array.flags.writeable = False
    return array


def vector(key: str, value: Any, check: Callable[[str, Any], T]) -> tuple[T, ...]:
    """Apply `check` to each component of a vector in 2D or 3D."""
    if not is_list(value) or isinstance(value, Set) or len(value) not in (2, 3):
        raise InputError(f"{key} = {shown(value)} must be a list of 2 values in 2D, or 3 in 3D")
    return several(key, value, check)


def check_length(key: str, value: Any, dimension: int) -> None:
    """Refuse a list that does not have one value per space dimension."""
    if is_list(value) and len(value) != dimension:
        raise InputError(
            f"{key} = {shown(value)} has {len(value)} values, "
            f"but the geometry is {dimension}D; give {dimension}"
        )


def suggestion(word: object, known: Collection[str]) -> str:
    """Return a remark that names the known word nearest to a mistyped one, if any is near."""
    lowered = {name.lower(): name for name in known}
    if not isinstance(word, str):
        return ""
    close = get_close_matches(word[:_LONGEST_SHOWN].lower(), lowered, 1)
    return f" (did you mean {shown(lowered[close[0]])}?)" if close else ""


def table(value: Any, keys: Sequence[str], required: Sequence[str] = ()) -> dict[str, Any]:
    """Check a mapping that has only the given `keys`, and all those that are `required`."""
    if not isinstance(value, Mapping):
        raise InputError(f"{shown(value)} must be a table, with keys from {listing(keys)}")
    for key in value:
        if key not in keys:
            hint = suggestion(key, keys)
            raise InputError(f"unknown key {shown(key)}{hint}; the keys are {listing(keys)}")
    for key in required:
        if key not in value:
            raise InputError(f"the key {key} is missing")
    return dict(value)


def at_most_one(remedy: str = "keep one", **values: object) -> None:
    """Refuse values of which more than one is not None."""
    given = [key for key, value in values.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"{given[0]} and {given[1]} exclude each other; {remedy}")
