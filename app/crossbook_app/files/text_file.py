"""Reads a text file in whichever encoding, and with whichever line ends, it was saved."""

import json
import sys
from contextlib import nullcontext
from pathlib import Path

from crossbook.errors import InvalidInput

# These bytes start a zip archive, such as an .xlsx workbook, and an .xls workbook.
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
MAX_BYTES = 256 * 1024 * 1024


def read_text(path: Path) -> str:
    try:
        return decode_text(read_bytes(path))
    except InvalidInput as error:
        raise InvalidInput(f"cannot read {path}: {error}") from None


def read_bytes(path: Path) -> bytes:
    """Return the file's content, or that of standard input if the path is `-`."""
    try:
        with nullcontext(sys.stdin.buffer) if str(path) == "-" else path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InvalidInput(error.strerror or str(error)) from None
    if len(data) > MAX_BYTES:
        raise InvalidInput(f"it has over {MAX_BYTES} bytes; split it")
    return data


def decode_text(data: bytes) -> str:
    """Decode Unicode or a Windows code page, and turn every line end into a newline."""
    if data.startswith(_SPREADSHEETS):
        raise InvalidInput("it is a workbook or an archive; save it as plain text, such as CSV")
    # This follows fixed rules on the first four bytes, and is not particular to JSON.
    encoding = json.detect_encoding(data)
    if encoding in ("utf-8", "utf-16-be", "utf-16-le") and b"\0" in data[:80]:
        # Those rules miss UTF-16 that has no byte order mark and starts with a non-Latin title.
        encoding = "utf-16-be" if data[0:80:2].count(0) > data[1:80:2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            name = encoding.upper().removesuffix("-SIG")
            raise InvalidInput(f"it is cut short or is not valid {name}") from None
        # Digits and ids are ASCII in every code page, so assuming this one cannot change them.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InvalidInput("it is not text; save it as UTF-8")
    # A file written as text on Windows can have its CRLF doubled, and a DOS file ends in Ctrl-Z.
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").removesuffix("\x1a")
