"""From bytes to text."""

import codecs
import re

from .columns import Remarks

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected Excel workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"\x89HDF": "an HDF5 file",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    b"MATLAB 7.3 MAT": "a MATLAB file",
    b"PAR1\x15": "a Parquet file",
    b"%PDF-": "a PDF document",
}
_PROBE_BYTES = 4096
# Text has next to no control characters; in random bytes they are a tenth.
_BINARY_SHARE = 0.03
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19\x1c-\x1f]")
# Colour codes of a captured terminal, padding, DOS's end mark, and marks that have no width.
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00\x1a\ufeff\u200b\u200e\u200f]")
_ESCAPED_BYTES = re.compile(r"[\udc80-\udcff]+")


def decode(data: bytes, encoding: str | None, remarks: Remarks) -> str:
    """The text of `data`, with every line ending in a line feed."""
    for signature, what in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise ValueError(f"the file is {what}. Save the table as CSV, xlsx or npz.")
    encoding = encoding or _marked_encoding(data)
    try:
        text = data.decode(encoding) if encoding else data.decode("utf-8", "surrogateescape")
    except LookupError:
        raise ValueError(
            f"{encoding!r} is not a known encoding. Examples for --encoding: utf-8, cp1252, gbk."
        ) from None
    except UnicodeError as error:
        raise ValueError(
            f"the file is not valid {encoding} ({error}). Name its encoding with --encoding."
        ) from None

    probe = text[:_PROBE_BYTES]
    if len(_CONTROL.findall(probe)) > _BINARY_SHARE * len(probe):
        raise ValueError("the file is not text. Save the table as CSV, xlsx or npz.")
    if not text.isascii():
        text, guessed = _ESCAPED_BYTES.subn(_as_western, text)
        if guessed:
            remarks.warnings.append(
                "The file is not UTF-8 and was read as cp1252 (Western European). Numbers are "
                "not affected; if names look wrong, give --encoding."
            )
    return re.sub(r"\r+\n|\r", "\n", _INVISIBLE.sub("", text))


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 still shows: digits have a zero in every other byte.
    probe = data[:_PROBE_BYTES]
    even, odd = probe[::2].count(0), probe[1::2].count(0)
    if abs(even - odd) > len(probe) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _as_western(match: re.Match[str]) -> str:
    return match[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")
