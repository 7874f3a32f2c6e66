"""Reading text in the encodings that people save it in, and writing files atomically."""

import codecs
import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from conicvar._support.errors import ConicVarError, TooLargeError, warn

#: The largest file that is read, in bytes. Text takes about twenty times its size in memory.
FILE_LIMIT = 2**30

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def readable(path: str | os.PathLike[str], limit: int = FILE_LIMIT) -> Path:
    """The path of an existing file that is within the size limit."""
    path = Path(path)
    if not path.is_file():
        raise ConicVarError(f"{path} " + ("is not a file" if path.exists() else "does not exist"))
    if (size := path.stat().st_size) > limit:
        raise TooLargeError(
            f"{path} has {size / 2**30:.1f} GB, and the limit is {limit / 2**30:g} GB"
        )
    return path


def read_text(path: Path, encoding: str | None = None) -> str:
    return decoded(read_bytes(path), path, encoding)


def read_bytes(path: Path) -> bytes:
    try:
        return readable(path).read_bytes()
    except OSError as error:
        raise ConicVarError(f"cannot read {path}: {error}") from None


def decoded(raw: bytes, path: Path, encoding: str | None = None) -> str:
    try:
        text = raw.decode(encoding or _encoding(raw, path))
    except (LookupError, UnicodeError) as error:
        raise ConicVarError(f"cannot read {path}: {error}") from None
    if "\0" in text.rstrip("\0"):
        raise ConicVarError(f"{path} is not a text file, nor of a format that is read")
    return text.lstrip("\ufeff").rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(raw: bytes, path: Path) -> str:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    even, odd = raw[:2000:2], raw[1:2000:2]
    if max(even.count(0), odd.count(0)) > len(even) / 2:
        return "utf-16-be" if even.count(0) > odd.count(0) else "utf-16-le"
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
    else:
        return "utf-8"
    if b"\0" in raw:
        return "latin-1"  # It is not text, as the caller will say.
    lines = [line for line in raw.splitlines() if not line.isascii()]
    # In a two-byte code page a few pairs pass for UTF-8 by chance, but hardly ever most lines.
    if 2 * sum("\ufffd" not in line.decode("utf-8", "replace") for line in lines) >= len(lines):
        raise ConicVarError(
            f"{path}, line {line}: this is not UTF-8, though other parts are. Mend the line, save "
            "the file as UTF-8, or name its encoding"
        )
    if not raw.decode("utf-8", "ignore").isascii():
        raise ConicVarError(
            f"{path}, line {line}: the encoding is unknown, and is not UTF-8. Name it with "
            "--encoding (such as gbk or shift_jis), or save the file as UTF-8"
        )
    # Any one-byte code page keeps digits and keeps labels distinct, so only names can suffer.
    encoding = "latin-1" if "\ufffd" in raw.decode("cp1252", "replace") else "cp1252"
    warn(f"{path.name} is not UTF-8, and was read as {encoding}.")
    return encoding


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
    return path
