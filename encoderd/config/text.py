"""This module reads a file as text, in whichever encoding an editor has saved it."""

import codecs
import os
import re
import stat
from pathlib import Path

from encoderd.config.problems import Problems

_MAX_MB = 1
MAX_BYTES = _MAX_MB << 20
_LARGER_THAN = "is larger than the limit of {} MB"
TOO_LARGE = _LARGER_THAN.format(_MAX_MB)
DAMAGED_CHARACTER = re.compile(r"[\ud800-\udfff\ufffd]")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
    (codecs.BOM_UTF8, "UTF-8"),
)
# Without a byte order mark, the zero bytes of the first character show the encoding (YAML 1.2).
_ZERO_PATTERNS = (
    (rb"\0\0\0[^\0]", "UTF-32-BE"),
    (rb"[^\0]\0\0\0", "UTF-32-LE"),
    (rb"\0[^\0]", "UTF-16-BE"),
    (rb"[^\0]\0", "UTF-16-LE"),
)
_COMMENT = re.compile(r"(?<!\S)#.*")
_NOT_WESTERN = re.compile(r"^[^#\n]*?[\x80-\x9f\xa1-\uffff]{3}", re.MULTILINE)


class Unreadable(ValueError):
    """This error says why a file cannot be read. Its message follows the file's name."""


def read_bytes(path: Path, max_mb: int = _MAX_MB) -> bytes:
    try:
        # Check the kind of file first, because opening a serial port changes its control lines.
        mode = path.stat().st_mode
        if not stat.S_ISREG(mode):
            kind = "a folder" if stat.S_ISDIR(mode) else "a device or a pipe"
            raise Unreadable(f"is {kind}, not a file")
        with os.fdopen(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
            data = file.read((max_mb << 20) + 1)
    except OSError as error:
        raise Unreadable(f"cannot be read: {error.strerror}") from None
    except Unreadable:
        raise
    except ValueError:
        raise Unreadable("is not a usable path") from None
    if len(data) > max_mb << 20:
        raise Unreadable(_LARGER_THAN.format(max_mb))
    return data


def decode(data: bytes, path: Path) -> str:
    """Returns the text. Raises ConfigError if the encoding cannot be told safely."""
    detected = [name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)]
    detected += [name for zeros, name in _ZERO_PATTERNS if re.match(zeros, data)]
    encoding = detected[0] if detected else "UTF-8"
    try:
        return data.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
    if not detected:
        # Windows-1252 is a guess, which is wrong if parts of the file are good UTF-8.
        western = data.decode("cp1252", "replace")
        if data.decode(errors="ignore").isascii() and not _NOT_WESTERN.search(western):
            return western
        # Bytes in an unknown encoding do no harm if they occur only in comments.
        text = data.decode(errors="replace")
        if "\ufffd" not in _COMMENT.sub("", text):
            return text
    tried = f"not valid {encoding}" if detected else "neither UTF-8 nor Windows-1252"
    raise Problems(path).fatal(line, f"the text is {tried}: save the file as UTF-8")


def read_text(path: Path, max_mb: int = _MAX_MB) -> str:
    """Returns the text of a file. Raises ConfigError."""
    try:
        return decode(read_bytes(path, max_mb), path)
    except Unreadable as error:
        raise Problems(path).fatal(None, str(error)) from None
