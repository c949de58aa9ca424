"""The bytes or the text of a file, however it was compressed, encoded or typed."""

from __future__ import annotations

import codecs
import gzip
import zlib
from pathlib import Path

from pyomo_sonc.errors import ModelFileError

SIZE_LIMIT = 64 * 2**20  # bytes after unpacking; as a model, that takes some gigabytes

_GZIP_MARK = b"\x1f\x8b"
# UTF-32 comes first, as its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What editors and word processors leave behind. SCIP would take most of it for part of a name.
_PLAIN = (
    ("\u200b", ""),
    ("\x1a", " "),
    ("−", "-"),
    ("–", "-"),
    ("≤", "<="),
    ("≥", ">="),
    ("×", "*"),
    ("·", "*"),
)


def as_typed(text: str) -> str:
    """With plain characters for typographic ones."""
    for typed, plain in _PLAIN:
        text = text.replace(typed, plain)
    return text


def as_text(data: bytes) -> str:
    return _decoded(data).replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "")


def bare_name(path: Path) -> str:
    """The file's name without `.gz`."""
    return path.name[:-3] if path.suffix.lower() == ".gz" else path.name


def read_bytes(path: Path) -> bytes:
    with path.open("rb") as stream:
        if not stream.peek(2).startswith(_GZIP_MARK):
            data = stream.read(SIZE_LIMIT + 1)
        else:
            try:
                data = gzip.GzipFile(fileobj=stream).read(SIZE_LIMIT + 1)
            except (gzip.BadGzipFile, EOFError, zlib.error) as error:
                raise ModelFileError(
                    f"{path}: the gzip data is damaged or cut off ({error})"
                ) from None
    if len(data) > SIZE_LIMIT:
        raise ModelFileError(f"{path}: the file is longer than the limit of {SIZE_LIMIT >> 20} MiB")
    return data


def _decoded(data: bytes) -> str:
    if encoding := _wide_encoding(data):
        return data.decode(encoding, errors="replace")
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        pass
    # The syntax is ASCII, so the choice of code page affects only how names are spelt.
    try:
        return data.decode("cp1252")
    except UnicodeDecodeError:
        return data.decode("latin-1")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    if data[:2].count(0) == 1:  # UTF-16 without a mark, starting with an ASCII character
        return "utf-16-le" if data[0] else "utf-16-be"
    return None
