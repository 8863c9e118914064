"""Input files are read here, as text with plain line ends."""

import logging
import os
import stat
from json import detect_encoding
from pathlib import Path

from bs4.dammit import EncodingDetector, UnicodeDammit

from .errors import InputError

_ARCHIVE_SIGNATURES = (b"\x1f\x8b", b"PK\x03\x04")  # gzip and zip

logging.getLogger("bs4.dammit").setLevel(logging.ERROR)  # Damaged text gets our own message.


def read_text(path: str | os.PathLike[str], max_bytes: int) -> str:
    """Return the text of a file, with LF line ends and without byte-order and end-of-file marks.

    Raises:
        InputError: The file cannot be read, is larger than `max_bytes`, or does not hold text.
    """
    return decoded(read_bytes(path, max_bytes))


def decoded(data: bytes) -> str:
    """Return the text in a file's bytes, as `read_text` does."""
    if data.startswith(_ARCHIVE_SIGNATURES):
        raise InputError("it is compressed; unpack it first")
    # The manual's encodings, in its order. A statistical guess would misread files of mostly
    # digits. A declaration that can be read byte by byte is wrong if it claims UTF-16 or UTF-32.
    declared = EncodingDetector.find_declared_encoding(data) or "cp1252"
    narrow = [] if declared.startswith(("utf-16", "utf-32")) else [declared]
    encodings = [detect_encoding(data), *narrow, "cp1252", "latin-1"]
    text = UnicodeDammit(data, user_encodings=encodings).unicode_markup
    assert text is not None
    if (null := text.find("\0")) >= 0:
        line = text.count("\n", 0, null) + 1
        raise InputError(f"it is binary, or damaged text: line {line} holds a null character")
    return text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "")


def read_bytes(path: str | os.PathLike[str], max_bytes: int) -> bytes:
    """Return the bytes of a file, or raise InputError if it cannot be read or is too large."""
    try:
        status = Path(path).stat()
        if stat.S_ISREG(status.st_mode) and status.st_size <= max_bytes:
            return Path(path).read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read it: {getattr(error, 'strerror', error)}") from None
    if not stat.S_ISREG(status.st_mode):
        raise InputError("it is not a file")
    raise InputError(f"it is larger than the limit of {max_bytes // 2**20} MiB")
