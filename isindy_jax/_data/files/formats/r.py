"""R's .rda, .RData and .rds files.

`rdata` parses them. Its conversion stops at the first class that it does not know, and drops
dates, so the vectors and their attributes are taken from the parsed tree.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from ..columns import MAX_CELLS, Remarks, check_size
from ..headings import ROW_NAMES
from .compression import reading
from .text import decode
from .variables import Frame, Node, Unreadable, Variable, texts

SIGNATURE = re.compile(
    rb"RD[XAB][23]\n|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n"
)

_MICROSECONDS = {"Date": 86_400e6, "POSIXct": 1e6}
_TIME_UNITS = {"secs": "seconds", "mins": "minutes"}


def read(data: bytes, encoding: str | None, remarks: Remarks) -> dict[str, Node]:
    """The file's objects by name. The one object of an .rds file is called "data"."""
    from rdata.parser import parse_data

    if encoding is not None:
        decode(b"t", encoding, remarks)  # Refuses an unknown one by name.
    with reading("R file"):
        parsed = parse_data(data, altrep_constructor_dict=_limited_sequences())
        reader = _Reader(encoding or parsed.extra.encoding, remarks)
        saved = reader.pairs(parsed.object) if data.startswith(b"RD") else [("data", parsed.object)]
        nodes = {name: reader.node(name, each) for name, each in saved if name != ".Random.seed"}
    return {name: node for name, node in nodes.items() if node is not None}


def _limited_sequences() -> dict[bytes, Callable[[Any], Any]]:
    """R stores `1:n` as three numbers, however large `n` is."""
    from rdata.parser import DEFAULT_ALTREP_MAP

    total = 0

    def limited(expand: Callable[[Any], Any]) -> Callable[[Any], Any]:
        def checked(state: Any) -> Any:
            nonlocal total
            total += abs(int(state.value[0]))
            check_size(total, MAX_CELLS, "cells")
            return expand(state)

        return checked

    return {
        name: limited(expand) if name.startswith(b"compact") else expand
        for name, expand in DEFAULT_ALTREP_MAP.items()
    }


class _Reader:
    """Turns parsed objects into variables."""

    def __init__(self, encoding: str | None, remarks: Remarks) -> None:
        self._encoding = encoding
        self._remarks = remarks

    def pairs(self, link: Any) -> Iterator[tuple[str, Any]]:
        """The names and values of a pairlist."""
        while link is not None and link.info.type.name == "LIST":
            yield self._text((link.tag.referenced_object or link.tag).value), link.value[0]
            link = link.value[1]

    def node(self, name: str, item: Any) -> Node | None:
        """None for what is not data, such as a function."""
        kind = item.info.type.name
        if kind == "S4":
            return Unreadable("an S4 object")
        if kind == "CPLX":
            return Unreadable("not real numbers")
        if kind not in ("VEC", "STR", "LGL", "INT", "REAL"):
            return None
        attributes = dict(self.pairs(item.attributes))
        classes = self._texts(attributes.get("class"))
        if "POSIXlt" in classes:
            return Unreadable("POSIXlt times: convert them with as.POSIXct")
        if kind == "VEC":
            return self._list(item, attributes, classes)
        variable = self._vector(item, attributes, classes)
        length = len(variable.values)
        if "tsp" in attributes:
            start, _, frequency = attributes["tsp"].value
            return Frame({"time": Variable(start + np.arange(length) / frequency), name: variable})
        if "zoo" in classes:
            index = attributes["index"]
            kinds = self._texts(dict(self.pairs(index.attributes)).get("class"))
            kinds = ["POSIXct"] if "xts" in classes else kinds
            return Frame({"time": self._vector(index, {}, kinds), name: variable})
        if variable.headings:
            rows = attributes["dimnames"].value[0]
            return Frame({name: variable, **self._row_names(rows, length)})
        return variable

    def _list(self, item: Any, attributes: Mapping[str, Any], classes: list[str]) -> Node:
        names = self._texts(attributes.get("names")) or [""] * len(item.value)
        table = "data.frame" in classes
        nodes: dict[str, Node] = Frame() if table else {}
        for number, (name, each) in enumerate(zip(names, item.value, strict=True), 1):
            key = name if name and name not in nodes else f"{name}{number}"
            node = self.node(key, each)
            if table and isinstance(node, Mapping):
                # A column may itself be a time series, or a matrix.
                node = node.get(key, Unreadable("a column of lists"))
            if node is not None:
                nodes[key] = node
        lengths = [len(node.values) for node in nodes.values() if isinstance(node, Variable)]
        if table and lengths and ROW_NAMES not in nodes:
            nodes.update(self._row_names(attributes.get("row.names"), lengths[0]))
        return nodes

    def _row_names(self, item: Any, length: int) -> dict[str, Variable]:
        """Row names that are text, as years and dates are. Whole numbers only count the rows."""
        names = self._texts(item)
        return {ROW_NAMES: Variable(texts(names))} if len(names) == length else {}

    def _vector(self, item: Any, attributes: Mapping[str, Any], classes: list[str]) -> Variable:
        kind, unit = item.info.type.name, ""
        if kind == "STR":
            values = texts(self._texts(item))
        elif "factor" in classes:
            levels = texts(["", *self._texts(attributes.get("levels"))])
            values = levels[np.ma.filled(item.value, 0)]
        elif "integer64" in classes:
            whole = item.value.view(np.int64)
            values = np.where(whole == np.iinfo(np.int64).min, np.nan, whole)
        else:
            values = np.ma.filled(item.value * 1.0, np.nan)
        for name in _MICROSECONDS.keys() & classes:
            values = np.round(values * _MICROSECONDS[name]).astype("datetime64[us]")
        if "difftime" in classes:
            unit = "".join(self._texts(attributes.get("units")))
        if "dim" in attributes:
            values = values.reshape(attributes["dim"].value, order="F")
        headings = []
        if "dimnames" in attributes and values.ndim == 2:
            headings = self._texts(attributes["dimnames"].value[1])
        return Variable(values, headings, _TIME_UNITS.get(unit, unit), "factor" in classes)

    def _texts(self, item: Any) -> list[str]:
        if item is None or item.info.type.name != "STR":
            return []
        return [self._text(each) for each in item.value]

    def _text(self, item: Any) -> str:
        from rdata.parser import CharFlags

        content = item.value or b""
        if content.isascii():
            return content.decode()
        marked = {CharFlags.UTF8: "utf-8", CharFlags.LATIN1: "cp1252"}
        encoding = next((e for flag, e in marked.items() if item.info.gp & flag), self._encoding)
        try:
            return content.decode(encoding or "utf-8")
        except (UnicodeError, LookupError):
            return decode(content, None, self._remarks)
