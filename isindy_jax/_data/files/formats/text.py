"""From bytes to text."""

import codecs
import itertools
import re

from ..columns import Remarks, quoted, some

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PROBE_BYTES = 4096
# Text has next to no control characters; in random bytes they are a tenth.
_BINARY_SHARE = 0.03
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19\x1c-\x1f]")
# Colour codes of a captured terminal, padding, DOS's end mark, and marks that have no width.
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00\x1a\ufeff\u200b\u200e\u200f]")
_ESCAPED_BYTES = re.compile(r"[\udc80-\udcff]+")

_PROBE_WORDS = 50
_FOREIGN = re.compile(rb"[A-Za-z]{0,20}+[\x80-\xff][\x40-\xff]{0,80}")
# What is not part of a word: ASCII's punctuation, and the signs that units are written with.
_BETWEEN_WORDS = re.compile(
    r"[^A-Za-z\x80-\U0010ffff]|[°℃€·–—’\xa0（）]|^±$|[²³]$|^[µμ](?=[A-Za-z])"
)


def _latin(accented: str) -> str:
    """Words of plain letters with a few of these among them, and no capital after a small one."""
    capitals = accented.replace("ß", "").upper()
    return (
        rf"(?!.*[^A-Za-z]{{4}})(?=.*[A-Za-z]|.$)"
        rf"(?:[A-Z{capitals}]+|[A-Z{capitals}]?[A-Za-z{accented}]+)"
    )


_WESTERN = _latin("àáâãäåæçèéêëíîïñóôõöøùúûüß")
# A word in each code page, commonest first. Several may fit, so the choice is never silent.
_CODE_PAGES = {
    "cp1252": _WESTERN,
    "cp1250": _latin("áäąăâčćçďéęěíîĺľłńňóôöőŕřśšşťţúůüűýźżž"),
    "cp850": _WESTERN,
    "mac_roman": _WESTERN,
    "cp1251": "[А-ЯЁІЇЄ]?[а-яёіїє]+|[А-ЯЁІЇЄ]{1,3}",
    "cp1253": "[Α-ΩΆ-Ώ]?[ά-ώ]+|[Α-Ωα-ω][A-Za-z]*",
    "gb2312": "[A-Za-z一-鿿]+",
    "cp932": "[A-Za-zぁ-ヿ一-鿿]+",
    "euc_kr": "[A-Za-z가-힣]+",
}


def decode(data: bytes, encoding: str | None, remarks: Remarks) -> str:
    """The text of `data`, with every line ending in a line feed."""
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
    if not text.isascii() and _ESCAPED_BYTES.search(text):
        text = _from_code_page(data, text, remarks)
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


def _from_code_page(data: bytes, escaped: str, remarks: Remarks) -> str:
    """Text that is not UTF-8, in the first code page under which its words look like words."""
    samples = [match[0] for match in itertools.islice(_FOREIGN.finditer(data), _PROBE_WORDS)]
    readings = {}
    for page, word in _CODE_PAGES.items():
        decoded = [sample.decode(page, "replace") for sample in samples]
        words = [each for text in decoded for each in _BETWEEN_WORDS.split(text)]
        if all(each.isascii() or re.fullmatch(word, each) for each in words):
            readings[page] = decoded[0]
    page = next(iter(readings), "cp1252")
    shown = readings.get(page, samples[0].decode(page, "replace"))
    others = [f"{other} gives {quoted(text)}" for other, text in readings.items() if text != shown]
    remarks.warnings.append(
        f"The file is not UTF-8 and was read as {page}, which gives {quoted(shown)}. Numbers are "
        f"not affected. If that is wrong, give --encoding{': ' * bool(others)}{some(others, 4)}."
    )
    if page != "cp1252":
        return data.decode(page, "replace")
    # Lines from a Windows program may have been added to a file in UTF-8.
    return _ESCAPED_BYTES.sub(
        lambda match: match[0].encode("utf-8", "surrogateescape").decode(page, "replace"), escaped
    )
