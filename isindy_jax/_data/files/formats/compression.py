"""Unpacking within limits, and one message for all that a damaged file makes a library raise."""

import bz2
import contextlib
import gzip
import io
import lzma
import re
import warnings
import zipfile
from collections.abc import Iterator

from ..columns import MAX_BYTES, TooLarge, check_size

# A workbook's XML is several times longer than the same table as CSV.
MAX_UNPACKED_BYTES = 2 * MAX_BYTES
# Measurements shrink about tenfold. What shrinks far more, and is not small, is no table of them.
_MAX_RATIO, _SMALL_BYTES = 200, 10_000_000

_STREAMS = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9]1AY&SY": bz2.open, rb"\xfd7zXZ\x00": lzma.open}


@contextlib.contextmanager
def reading(what: str) -> Iterator[None]:
    """Around a library's reader, which lets out any exception and warns of what is not used."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (TooLarge, ImportError):
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0][:120] or type(error).__name__
        raise ValueError(f"the {what} is damaged or cut short ({cause}). Save it again.") from None


def unpacked(data: bytes) -> bytes:
    """The content of a gzip, bzip2 or xz stream, and any other data as it is."""
    for signature, opener in _STREAMS.items():
        if re.match(signature, data):
            limit = min(MAX_BYTES, max(_SMALL_BYTES, _MAX_RATIO * len(data)))
            with reading("compressed file"), opener(io.BytesIO(data)) as stream:
                content = stream.read(limit + 1)
            if len(content) > limit:
                raise TooLarge(
                    f"the file unpacks to more than {limit:,} bytes, which is the limit for its "
                    "size. Save only the table, without compression."
                )
            return content
    return data


def zip_members(data: bytes) -> list[str] | None:
    """The names in a zip archive, or None if `data` is not one."""
    if not data.startswith(b"PK\x03\x04"):
        return None
    with reading("file"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
    check_size(sum(member.file_size for member in members), MAX_UNPACKED_BYTES, "bytes unpacked")
    return [member.filename for member in members]
