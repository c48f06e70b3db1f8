"""MATLAB, R, Arrow and Excel files, compression and code pages."""

import bz2
import datetime
import gzip
import io
import lzma
import struct
import zlib

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest
import rdata
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import isindy_jax as ij
from isindy_jax._data.files.formats import matlab
from isindy_jax._data.files.options import ReadOptions
from isindy_jax._data.files.reading import read_table

T, X, Y = np.array([[0, 1, 2, 4], [1.5, np.nan, 3, 4], [5, 7, 6, 9]])
FRAME = pd.DataFrame({"t": T, "x": X, "y": Y})
CSV = FRAME.to_csv(index=False).encode()
R_NA = -(2**31)


def read(data, **options):
    return ij.read(io.BytesIO(data), **options)


def written(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def mat(variables, **options):
    return written(lambda file: scipy.io.savemat(file, variables, **options))


def mat73(fill):
    """As MATLAB writes it: HDF5 after a header of text."""
    with h5py.File(buffer := io.BytesIO(), "w", userblock_size=512) as file:
        fill(file)
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + buffer.getvalue()[128:]


def matrix73(file):
    group = file.create_group("log")
    group["t"], group["data"] = T[None], np.array([X, Y])
    for name in "xy":
        file[f"#refs#/{name}"] = np.array([[ord(name)]], "u2")
        file[f"#refs#/{name}"].attrs["MATLAB_class"] = np.bytes_("char")
    group["names"] = np.array([[file[f"#refs#/{name}"].ref] for name in "xy"], h5py.ref_dtype)


def ints(*values):
    return struct.pack(f">{len(values)}i", *values)


def r_text(text):
    return ints(0x8009, len(text.encode())) + text.encode()


def r_pairs(pairs):
    links = (ints(0x402, 1) + r_text(name.replace("_", ".")) + item for name, item in pairs.items())
    return b"".join(links) + ints(254)


def r(values, kind=None, **attributes):
    """A vector as "R Internals" says it is serialised. A list of such vectors is a list."""
    attributes |= {"class": r(kind.split())} if kind else {}
    if isinstance(values[0], bytes):
        code, body = 19, b"".join(values)
    elif isinstance(values[0], str):
        code, body = 16, b"".join(map(r_text, values))
    elif isinstance(values[0], int):
        code, body = 13, ints(*values)
    else:
        code, body = 14, np.array(values, ">f8").tobytes()
    flags = code | 0x100 * bool(kind) | 0x200 * bool(attributes)
    return ints(flags, len(values)) + body + (r_pairs(attributes) if attributes else b"")


def r_frame(kind="data.frame", rows=(R_NA, -4), **columns):
    return r(list(columns.values()), kind, names=r(list(columns)), row_names=r(rows))


def rds(item):
    return b"X\n" + ints(2, 0x40000, 0x20300) + item


def rda(**objects):
    return b"RDX2\n" + rds(r_pairs(objects))


def by_rdata(**options):
    def write(file):
        data = rdata.conversion.convert_python_to_r_data({"d": FRAME}, file_type="rda")
        rdata.unparser.unparse_fileobj(file, data, file_type="rda", **options)

    return written(write)


def xlsx(rows, formats=(), **cells):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for column, code in zip(book.active.columns, formats, strict=False):
        for cell in column:
            cell.number_format = code
    for place, value in cells.items():
        book.active[place] = value
    return written(book.save)


R_TABLE = r_frame(t=r([0, 1, 2, 4]), x=r(X), y=r(Y))
R_XY = {"dim": r([4, 2]), "dimnames": r([ints(254), r(["x", "y"])])}
R_FUNCTION = ints(0x403, 253, 254, 254)
SAME_TABLE = {
    "mat rows": mat({"t": T, "x": X, "y": Y, "gain": 3, "title": "first try"}),
    "mat columns": mat(FRAME.to_dict("series"), oned_as="column", do_compression=True),
    "mat 4": mat({"t": T, "x": X, "y": Y}, format="4"),
    "mat structure": mat({"log": {"t": T, "x": X, "y": Y}, "settings": {"rate": 5}}),
    "mat records": mat({"log": FRAME.to_records(index=False)}),
    "mat names": mat({"t": T, "data": np.c_[X, Y], "names": np.array(["x", "y"], object)}),
    "mat cells": mat({"raw": np.array([list(FRAME), *FRAME.to_numpy()], object)}),
    "mat 7.3": mat73(matrix73),
    "rda": rda(d=R_TABLE, f=R_FUNCTION, rates=r([0.5, 2.0])),
    "rds": gzip.compress(rds(R_TABLE)),
    "rda bzip2": bz2.compress(rda(d=R_TABLE)),
    "rda xz": lzma.compress(rda(d=R_TABLE)),
    "rda by rdata": by_rdata(),
    "rda as text": by_rdata(file_format="ascii"),
    "r vectors": rda(t=r(T), x=r(X), y=r(Y)),
    "r list": rds(r([R_TABLE, r(["notes"])], names=r(["table", "about"]))),
    "r tibble": rds(r_frame("tbl_df tbl data.frame", t=r(T), x=r(X), y=r(Y))),
    "r row names": rds(r_frame(rows=["7", "3", "9", "20"], t=r(T), x=r(X), y=r(Y))),
    "r factor": rds(
        r_frame(plot=r([1] * 4, "ordered factor", levels=r(["12"])), t=r(T), x=r(X), y=r(Y))
    ),
    "r matrix": rds(r([*T, *X, *Y], dim=r([4, 3]), dimnames=r([ints(254), r(list("txy"))]))),
    "r zoo": rds(r([*X, *Y], "zoo", index=r(T), **R_XY)),
    "parquet": written(FRAME.to_parquet),
    "parquet index": written(FRAME.set_index("t").to_parquet),
    "parquet row names": written(FRAME.set_axis([7, 3, 9, 20]).to_parquet),
    "parquet nullable": written(FRAME.convert_dtypes().to_parquet),
    "feather": written(FRAME.to_feather),
    "csv.gz": gzip.compress(CSV),
}


@pytest.mark.parametrize("name", SAME_TABLE)
def test_every_format_gives_the_same_table(name):
    frame = read(SAME_TABLE[name])
    assert list(frame.columns) == ["x", "y"]
    assert_array_equal(frame.reset_index(), FRAME)


@pytest.mark.parametrize(
    "data",
    [
        rda(a=r_frame(t=r(T), x=r(X)), b=r_frame(t=r(T), y=r(Y))),
        mat({"a": {"t": T, "x": X}, "b": {"t": T, "y": Y}}),
        mat({"a": np.c_[T, X], "b": np.c_[T, Y]}),
    ],
    ids=["R", "structures", "matrices"],
)
def test_one_of_several_objects_is_chosen_as_a_sheet(data):
    with pytest.raises(ValueError, match=r"hold a table: a, b\. Choose one with sheet="):
        read(data)
    with pytest.raises(ValueError, match="no object 'c'"):
        read(data, sheet="c")
    assert_array_equal(read(data, sheet="B", time=1).reset_index(), np.c_[T, Y])


def test_signals_in_a_structure_beside_their_time():
    frame = read(mat({"out": {"time": T, "signals": {"values": np.c_[X, Y], "label": "tank"}}}))
    assert_array_equal(frame.reset_index(), FRAME)


DATES = pd.Timestamp("2024-02-28") + pd.to_timedelta(T, "D")
DAYS = 19781 + T


@pytest.mark.parametrize(
    ("data", "expected", "unit", "origin"),
    [
        (rds(r_frame(when=r(DAYS, "Date"), y=r(Y))), T, "days", "2024-02-28"),
        (rds(r_frame(when=r(DAYS * 86400, "POSIXct POSIXt"), y=r(Y))), T, "days", "2024-02-28"),
        (rds(r_frame(t=r(T, "difftime", units=r(["mins"])), y=r(Y))), T, "minutes", None),
        (rda(y=r(Y, "ts", tsp=r([1990.25, 1991.0, 4.0]))), 1990.25 + np.arange(4) / 4, "", None),
        (rda(y=r(Y, "ts", tsp=r([1790.0, 1820.0, 0.1]))), [1790, 1800, 1810, 1820], "", None),
        (rds(r_frame(rows=["1901", "1902", "1903", "1905"], y=r(Y))), 1901 + T, "", None),
        (written(pd.DataFrame({"y": Y}, DATES).to_parquet), T, "days", "2024-02-28"),
        (
            written(pd.DataFrame({"y": Y}, DATES.tz_localize("Etc/GMT-1")).to_parquet),
            T,
            "days",
            "2024-02-27 23:00:00",
        ),
        (written(pd.DataFrame({"y": Y}, DATES.to_period("D")).to_parquet), T, "days", "2024-02-28"),
        (written(pd.DataFrame({"d": DATES.date, "y": Y}).to_feather), T, "days", "2024-02-28"),
        (
            written(pd.DataFrame({"lag": pd.to_timedelta(T - 1, "h"), "y": Y}).to_parquet),
            T,
            "hours",
            "-01:00:00",
        ),
        (
            written(pd.DataFrame({"y": Y}, pd.RangeIndex(0, 8, 2, name="day")).to_parquet),
            [0, 2, 4, 6],
            "days",
            None,
        ),
    ],
    ids=lambda value: "",
)
def test_times_of_each_type(data, expected, unit, origin):
    frame = read(data)
    assert_allclose(frame.reset_index(), np.c_[expected, Y])
    assert (frame.attrs["time_unit"], frame.attrs["time_origin"]) == (unit, origin)


def test_factors_are_read_by_their_levels_and_integers_may_be_missing():
    species = r([2, 2, 1, 1], "factor", levels=r(["lièvre", "lynx"]))
    data = rds(r_frame(species=species, t=r([0, 1, 0, 1]), n=r([5, R_NA, 7, 8])))
    frame = read(data, long="species,n")
    assert list(frame.columns) == ["lynx", "lièvre"]
    assert_array_equal(frame, [[5, 7], [np.nan, 8]])


def test_where_finds_a_number_kept_in_single_precision():
    frame = FRAME.assign(dose=np.float32([0.24, 0.24, 0.1, 0.24]), ok=[True, False, True, True])
    data = written(frame.to_parquet)
    assert list(read(data, where={"dose": 0.24, "ok": True})["y"]) == [5, 9]


@pytest.mark.parametrize(
    ("start", "code"),
    [(0.4, "h:mm:ss.000"), (0, "[h]:mm:ss.000"), (45000.4, "yyyy-mm-dd hh:mm:ss.000")],
)
def test_a_workbook_keeps_fractions_of_a_millisecond(start, code):
    t = 0.0025 * np.arange(9)
    data = xlsx([["when", "x"], *([start + each / 86400, each] for each in t.tolist())], [code])
    assert_allclose(read(data).index, t, atol=1e-12)


@pytest.mark.parametrize("code", ["h:mm", "[h]:mm", "h:mm:ss", "d hh:mm"])
def test_a_workbook_has_durations_of_any_length(code):
    hours = [0, 12, 24, 25, 49, 1440, 1500]
    data = xlsx([["elapsed", "x"], *([hour / 24, hour] for hour in hours)], [code])
    assert_allclose(read(data, time_unit="hours").index, hours)


def test_a_workbook_keeps_its_dates_and_the_numbers_of_its_columns():
    rows = [[None, datetime.date(2024, 2, day), None, day] for day in (27, 28, 29)]
    frame = read(xlsx([[None, "when", None, "x"], *rows]), time=2, states=[4])
    assert frame["x"].to_dict() == {0: 27, 1: 28, 2: 29}
    assert frame.attrs["time_origin"] == "2024-02-27"


@pytest.mark.parametrize("stray", [{"XFD1": "note"}, {"XFD9": 5}])
def test_a_stray_cell_does_not_widen_a_workbook(stray):
    # Padded out to that cell, these rows would pass the limit on cells.
    frame = read(xlsx([["t", "x"], *([i, i % 7] for i in range(700))], **stray))
    assert frame.shape == (700, 1)
    assert f"Skipped cells beside the table: {next(iter(stray))}." in frame.attrs["notes"]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Größe", "cp1252"),
        ("T °C", "cp1252"),
        ("stężenie", "cp1250"),
        ("Höhe", "cp850"),
        ("température", "mac_roman"),
        ("Температура", "cp1251"),
        ("温度", "gbk"),
        ("うさぎ", "shift_jis"),
    ],
)
def test_a_legacy_code_page_is_recognised_but_never_in_silence(name, encoding):
    with pytest.warns(UserWarning, match="encoding="):
        frame = read(CSV.decode().replace("x", name).encode(encoding))
    assert list(frame.columns) == [name, "y"]


def test_other_code_pages_that_fit_are_shown():
    with pytest.warns(UserWarning, match="cp1253 gives 'βιομαζα'"):
        read(CSV.decode().replace("x", "βιομαζα").encode("cp1253"))


def huge_hdf5(file):
    file.create_dataset("x", (10**6, 10**6), float, chunks=(10, 10))


def huge_arrow(write):
    return written(lambda file: write(pa.table({"t": pa.nulls(10_000_001)}), file))


R_SEQUENCE = ints(238, 2, 1) + r_text("compact_intseq") + ints(254) + r([2e9, 1.0, 1.0]) + ints(254)
MAT_CELLS = mat({"c": np.array([[1.0]], object)})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (lambda: gzip.compress(b"RDX2\n" + bytes(11_000_000)), "unpacks to more than"),
        (lambda: rds(R_SEQUENCE), "more than 10,000,000 cells"),
        (lambda: mat73(huge_hdf5), "limit"),
        (lambda: huge_arrow(pa.parquet.write_table), "more than 10,000,000 cells"),
        (lambda: huge_arrow(pa.feather.write_feather), "more than 10,000,000 cells"),
        (lambda: MAT_CELLS[:160] + struct.pack("ii", 40000, 40000) + MAT_CELLS[168:], "damaged"),
        (lambda: rda(f=R_FUNCTION), "no vector or matrix"),
        (lambda: mat({"x": 1j * Y}), "real numbers"),
        (
            lambda: mat73(lambda f: f.create_group("T").attrs.create("MATLAB_object_decode", 3)),
            "CSV",
        ),
        (lambda: written(FRAME[:0].to_parquet), "no rows"),
        (lambda: written(FRAME.to_pickle), "pickle"),
        (lambda: b"# Created by Octave 9\n# name: t\n0\n1\n# name: x\n5\n3\n", "Octave"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_too_large_or_no_table_is_refused(data, message):
    with pytest.raises(ValueError, match=message):
        read(data())


def test_a_matlab_file_is_not_inflated_past_the_limit(monkeypatch):
    monkeypatch.setattr(matlab, "MAX_BYTES", 1000)
    packed = zlib.compress(mat({"t": np.zeros(999)})[128:])
    with pytest.raises(ValueError, match="more than 1,000 bytes unpacked"):
        read(MAT_CELLS[:128] + struct.pack("ii", 15, len(packed)) + packed)


@pytest.mark.parametrize("name", ["mat rows", "mat columns", "mat 7.3", "rda", "rds", "parquet"])
def test_a_file_cut_short_is_refused(name):
    with pytest.raises(ValueError, match="damaged or cut short"):
        read(SAME_TABLE[name][: len(SAME_TABLE[name]) * 3 // 4 + 1])


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(list(SAME_TABLE)), st.floats(0, 1, exclude_max=True), st.integers(0, 255))
def test_a_changed_byte_gives_a_table_or_a_message_of_ours(name, place, value):
    data = bytearray(SAME_TABLE[name])
    data[int(place * len(data))] = value
    try:
        result = read_table(io.BytesIO(data), ReadOptions())
    except ValueError as error:
        assert str(error).endswith(".")
    else:
        assert all((np.diff(run.t) >= 0).all() for run in result.runs)
