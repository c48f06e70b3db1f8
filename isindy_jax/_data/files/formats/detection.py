"""Choosing a file's reader by its first bytes."""

import re

from ..columns import Remarks, Sheet
from ..layout import find_table
from ..options import ReadOptions
from . import arrow, compression, delimited, matlab, npz, r, variables, workbook
from .text import decode

_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected Excel workbook",
    rb"\x89HDF": "an HDF5 file",
    rb"%PDF-": "a PDF document",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    rb"\x80[\x02-\x05]": "a Python pickle, which is not loaded because that can run code",
    # Read as a table, its variables would follow one another in one column.
    rb"(?s)# Created by Octave.*?# name:.*?# name:": "several variables in Octave's text format",
}


def read_sheet(data: bytes, options: ReadOptions, remarks: Remarks) -> Sheet:
    """The table in `data`, or the one that `options.sheet` names."""
    data = compression.unpacked(data)
    members = compression.zip_members(data)
    if members is not None and workbook.MEMBER in members:
        return find_table(workbook.read(data, options.sheet, remarks), remarks)
    if r.SIGNATURE.match(data):
        return variables.choose(r.read(data, options.encoding, remarks), options, remarks)
    if matlab.SIGNATURE.match(data):
        return variables.choose(matlab.read(data), options, remarks)
    if members is not None and not all(name.endswith(".npy") for name in members):
        raise ValueError(
            "the file is an archive, but not xlsx or npz. Save the table as CSV or xlsx."
        )
    for signature, what in _OTHER_FORMATS.items():
        if re.match(signature, data):
            raise ValueError(f"the file is {what}. Save the table as CSV, xlsx or npz.")
    if options.sheet is not None:
        raise ValueError("--sheet is for xlsx, MATLAB and R files, and this is none of them.")
    if members is not None or npz.SIGNATURE.match(data):
        return variables.as_sheet(npz.read(data), options, remarks)
    if arrow.SIGNATURE.match(data):
        return variables.as_sheet(arrow.read(data), options, remarks)
    return find_table(delimited.split(decode(data, options.encoding, remarks)), remarks)
