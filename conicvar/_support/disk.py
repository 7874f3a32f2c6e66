"""Reading text in the encodings that people save it in, and writing files atomically."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO

from conicvar._support.errors import ConicVarError, TooLargeError

#: The largest file that is read, in bytes. Text takes about twenty times its size in memory.
FILE_LIMIT = 2**30

#: The encodings that are told apart. Any other must be named.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
#: While a command runs, each file that it has touched, and whether that is an output.
_USES: ContextVar[dict[tuple[int, int], bool] | None] = ContextVar("uses", default=None)


@contextlib.contextmanager
def protecting_inputs() -> Iterator[None]:
    """Meanwhile no file may be both read and written, under any of its names."""
    token = _USES.set({})
    try:
        yield
    finally:
        _USES.reset(token)


def record_use(name: object, status: os.stat_result, *, is_output: bool) -> None:
    uses = _USES.get()
    if uses is not None and uses.setdefault((status.st_dev, status.st_ino), is_output) != is_output:
        raise ConicVarError(f"{name} is an input, and would be written over; choose another output")


def readable(path: str | os.PathLike[str], limit: int = FILE_LIMIT) -> Path:
    """The path of an existing file that is within the size limit."""
    path = Path(path)
    if not path.is_file():
        raise ConicVarError(f"{path} " + ("is not a file" if path.exists() else "does not exist"))
    size = path.stat().st_size
    if size > limit:
        raise TooLargeError(
            f"{path} has {size / 2**30:.1f} GB, and the limit is {limit / 2**30:g} GB"
        )
    record_use(path, path.stat(), is_output=False)
    return path


def read_text(path: Path, encoding: str | None = None) -> str:
    return decoded(read_bytes(path), path, encoding)


def read_bytes(path: Path) -> bytes:
    try:
        return readable(path).read_bytes()
    except OSError as error:
        raise ConicVarError(f"cannot read {path}: {error}") from None


def decoded(raw: bytes, path: Path, encoding: str | None = None) -> str:
    from charset_normalizer import from_bytes

    if encoding is None and (found := from_bytes(raw, cp_isolation=_ENCODINGS, threshold=1).best()):
        encoding = found.encoding
    if encoding is None:
        raise ConicVarError(
            f"{path} is not text in UTF-8, UTF-16, UTF-32 or Windows-1252. If it is text, name its "
            "encoding with --encoding (such as gbk or shift_jis), or save it as UTF-8"
        )
    try:
        text = raw.decode(encoding)
    except (LookupError, UnicodeError) as error:
        raise ConicVarError(f"cannot read {path}: {error}") from None
    if "\0" in text.rstrip("\0"):
        raise ConicVarError(f"{path} is not a text file, nor of a format that is read")
    return text.lstrip("\ufeff").rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n")


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Write beside `path` and rename at the end, so that a failure leaves the old file whole."""
    path = writable(path).resolve()
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            if path.exists():
                shutil.copymode(path, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise ConicVarError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        temporary.unlink(missing_ok=True)


def writable(path: str | os.PathLike[str]) -> Path:
    """Fail early, before the work whose result would be lost."""
    path = Path(path)
    if not path.parent.is_dir():
        raise ConicVarError(f"cannot write {path}: the folder {path.parent} does not exist")
    if path.exists() and not path.is_file():
        raise ConicVarError(f"cannot write {path}: it exists and is not a regular file")
    if path.exists():
        record_use(path, path.stat(), is_output=True)
    return path
