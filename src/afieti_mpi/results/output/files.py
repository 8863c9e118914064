"""Output files that are whole or absent."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...base.errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Report what the system refuses in this block as a fault of the output `path`."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{os.fspath(path)}: cannot be written: {error.strerror or error}; "
            "choose another place, or make room there"
        ) from error


def prepare_output(path: PathLike) -> None:
    """Create the file's folder, and prove that it can be written."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path) or not str(path):
        raise InputError(f"{path!r} is not the name of a file to write")
    with writing(path):
        if Path(path).is_dir() or str(path).endswith(os.sep):
            raise InputError(f"{os.fspath(path)}: is a folder; give the name of a file")
        if _is_stream(Path(path)):
            return
        target = Path(os.path.realpath(path))
        blocker = next(folder for folder in target.parents if folder.exists())
        if not blocker.is_dir():
            raise InputError(f"{os.fspath(path)}: cannot be written: {blocker} is not a folder")
        target.parent.mkdir(parents=True, exist_ok=True)
        trial = _draft(target)
        trial.touch(exist_ok=False)
        trial.unlink()


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Give a path to write to, with the same suffix, which takes the place of `path` on success."""
    prepare_output(path)
    with writing(path):
        if _is_stream(Path(path)):
            yield Path(path)
            return
        target = Path(os.path.realpath(path))  # a link stays a link
        draft = _draft(target)
        try:
            yield draft
            settle(draft)
            with suppress(OSError):
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            with suppress(OSError):
                draft.unlink()


def settle(path: Path) -> None:
    """Wait until a file is on its disk: network file systems tell only then that they are full."""
    with path.open("rb+") as stream:
        os.fsync(stream.fileno())


def _draft(target: Path) -> Path:
    """Name a hidden file beside the target, to be written before it takes the target's place."""
    return target.with_name(f".afieti-{secrets.token_hex(6)}{target.suffix[:16]}")


def _is_stream(path: Path) -> bool:
    """Tell whether this is a device or a pipe, which must be written to and never replaced."""
    special = path.absolute().parent in (Path("/dev"), Path("/dev/fd"))  # maybe sent to a file
    return path.exists() and (special or not path.is_file())
