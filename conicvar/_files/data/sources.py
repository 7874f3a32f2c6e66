"""The bytes of a table: from a file or standard input, unpacked, with their format recognised."""

import bz2
import contextlib
import gzip
import io
import lzma
import os
import sys
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from conicvar._support.disk import FILE_LIMIT, read_bytes, record_use
from conicvar._support.errors import ConicVarError, TooLargeError
from conicvar._support.inputs import preview

STANDARD_INPUT = Path("-")

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"\xfd7zXZ": lzma}
_COMPRESSED |= {b"BZh%d" % level: bz2 for level in range(1, 10)}
#: How formats begin, for input that has no suffix or a misleading one.
_SIGNATURES = {
    b"PAR1": ".parquet",
    b"ARROW1": ".feather",
    b"<stata_dta>": ".dta",
    b"$FL2": ".sav",
    b"$FL3": ".sav",
    b"\xd0\xcf\x11\xe0": ".xls",
    b"X\n\0": ".rds",
    b"RDX": ".rdata",
    b"HEADER RECORD*": ".xpt",
    bytes(12) + b"\xc2\xea\x81\x60": ".sas7bdat",
}
#: Workbooks are zip archives too, and are told by a member.
_WORKBOOKS = {"xl/workbook.xml": ".xlsx", "xl/workbook.bin": ".xlsb", "content.xml": ".ods"}


@dataclass(frozen=True)
class Source:
    path: Path
    content: bytes
    #: The suffix that its format usually has.
    kind: str

    def stream(self) -> io.BytesIO:
        return io.BytesIO(self.content)


def open_source(path: Path) -> Source:
    content = _standard_input() if path == STANDARD_INPUT else read_bytes(path)
    name = path
    try:
        for signature, module in _COMPRESSED.items():
            if content.startswith(signature):
                content = _limited(module.open(io.BytesIO(content)), path)
                name = Path(path.stem)
        if content.startswith(b"PK\x03\x04"):
            content, name = _unzipped(content, path)
    except ConicVarError:
        raise
    except Exception as error:  # Each decompressor has errors of its own.
        raise ConicVarError(f"cannot unpack {path}: {error}") from None
    kinds = (kind for signature, kind in _SIGNATURES.items() if content.startswith(signature))
    return Source(path, content, next(kinds, name.suffix.lower()))


def _standard_input() -> bytes:
    with contextlib.suppress(io.UnsupportedOperation):  # It may be no file at all.
        record_use("standard input's file", os.fstat(sys.stdin.fileno()), is_output=False)
    return _limited(sys.stdin.buffer, STANDARD_INPUT)


def _unzipped(content: bytes, path: Path) -> tuple[bytes, Path]:
    archive = zipfile.ZipFile(io.BytesIO(content))
    if sum(member.file_size for member in archive.infolist()) > FILE_LIMIT:
        raise TooLargeError(f"{path} unpacks to more than {FILE_LIMIT / 2**30:g} GB")
    for member, kind in _WORKBOOKS.items():
        if member in archive.namelist():
            return content, Path(f"workbook{kind}")
    names = [
        n for n in archive.namelist() if not n.endswith(("/", ".DS_Store")) and "__MACOSX" not in n
    ]
    if len(names) != 1:
        raise ConicVarError(f"{path} holds {len(names)} files ({preview(names)}); unpack the table")
    return _limited(archive.open(names[0]), path), Path(names[0])


def _limited(stream: IO[bytes], path: Path) -> bytes:
    content = bytearray()
    while chunk := stream.read(2**24):
        content += chunk
        if len(content) > FILE_LIMIT:
            raise TooLargeError(f"{path} holds more than the limit of {FILE_LIMIT / 2**30:g} GB")
    return bytes(content)
