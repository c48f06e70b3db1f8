"""A folder of finished chunks, from which an interrupted sweep resumes if it is the same one."""

import dataclasses
import hashlib
import json
import os
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, final

import equinox as eqx
import numpy as np

from ..._base.files import PARTIAL_SUFFIX, atomic_write
from ..outline import Block, Chunk, Outline
from ..trial import Case, terms_along
from .archive import HEADER, decode_header, encode_header, read_field, reading, write_field
from .records import AbstractRecords

_CHUNK_NAME = re.compile(r"case(\d+)-level(\d+)-trials(\d+)-(\d+)\.npz")
_RERUN = "Repeat the sweep with the same store, which runs only what is missing."
# The setting that tells a store from those whose default method took the noise as constant.
_EDITION = "edition"

# Another processor integrates and evaluates with other rounding, but no more than this.
_ROUNDING = 1e-8


@final
class Store(AbstractRecords):
    """Records on disk, one file per chunk. A file is either whole or absent."""

    def __init__(self, folder: Path) -> None:
        """Open the store in `folder`."""
        self._folder = folder.resolve()
        with reading(folder / HEADER, "Use another folder."):
            self.outline, header = decode_header((folder / HEADER).read_bytes())
            self._settings = dict(header["settings"])
        self._chunks: dict[tuple[int, int], list[Chunk]] = defaultdict(list)
        for name in os.listdir(folder):
            if match := _CHUNK_NAME.fullmatch(name):
                chunk = Chunk(*map(int, match.groups()))
                if chunk.start < chunk.stop <= self.outline.trials:
                    self._chunks[chunk.case, chunk.level].append(chunk)

    @staticmethod
    def resume(path: Any, outline: Outline, settings: dict[str, Any]) -> "Store":
        """The store of this sweep at `path`, which is made if there is none."""
        if not isinstance(path, str | os.PathLike) or path == "":
            raise ValueError(f"store must be the path of a folder, not {path!r}.")
        folder = Path(path).expanduser()
        if not (folder / HEADER).exists():
            if folder.exists() and (
                not folder.is_dir() or any(not p.name.startswith(".") for p in folder.iterdir())
            ):
                raise ValueError(
                    f"{folder} exists and is not a sweep's store. Name a new or empty folder."
                )
            folder.mkdir(parents=True, exist_ok=True)
            with atomic_write(folder / HEADER) as file:
                file.write(encode_header(outline, settings=settings))
        store = Store(folder)
        older = _EDITION not in store._settings
        wanted = _as_first_edition(settings) if older else settings
        if changed := differences(store.outline, store._settings, outline, wanted):
            raise ValueError(
                f"The store {folder} was made with other settings ({', '.join(changed)}), and is "
                "left as it is. Repeat the original call, or name another folder."
            )
        for leftover in folder.glob(f".*{PARTIAL_SUFFIX}"):
            leftover.unlink(missing_ok=True)
        for chunks in store._chunks.values():
            chunks[:] = filter(store._is_sound, chunks)
        if older and store.missing() and any("noise" in each for each in settings["method"]):
            warnings.warn(
                f"The store {folder} was begun by an earlier release, whose default method "
                "differs, and will hold trials of both. Name another folder to keep them apart.",
                stacklevel=3,
            )
        return store

    def missing(self) -> list[Chunk]:
        gaps = []
        for group in self.outline.groups:
            reached, end = 0, self.outline.trials
            for chunk in [*sorted(self._chunks[group]), Chunk(*group, end, end)]:
                if chunk.start > reached:
                    gaps.append(Chunk(*group, reached, chunk.start))
                reached = max(reached, chunk.stop)
        return gaps

    def check_complete(self) -> None:
        if left := sum(gap.stop - gap.start for gap in self.missing()):
            raise ValueError(f"The sweep in {self._folder} has {left:,} trials to go. {_RERUN}")

    def write(self, chunk: Chunk, block: Block) -> None:
        leading = self._leading(chunk)
        try:
            with atomic_write(self._path(chunk)) as file, zipfile.ZipFile(file, "w") as archive:
                for name, values in block.items():
                    whole = np.broadcast_to(values, leading + values.shape[2:])
                    write_field(archive, self.outline, name, leading, [whole])
        except OSError as error:
            cause = f"{error.strerror or error}. The chunks written so far are safe."
            message = f"Cannot write to the store: {cause} Mend that first. {_RERUN}"
            raise OSError(error.errno, message, str(self._folder)) from error
        self._chunks[chunk.case, chunk.level].append(chunk)

    def blocks(self, case: int, level: int, names: Sequence[str]) -> Iterator[Block]:
        reached = 0
        for chunk in sorted(self._chunks[case, level]):
            # Chunks overlap if the sweep was run twice at once, with two chunk sizes.
            if chunk.stop > reached:
                block = self._read(chunk, names)
                yield {name: values[:, reached - chunk.start :] for name, values in block.items()}
                reached = chunk.stop

    def _read(self, chunk: Chunk, names: Sequence[str]) -> Block:
        path, leading = self._path(chunk), self._leading(chunk)
        with reading(path, _RERUN), zipfile.ZipFile(path) as archive:
            return {name: read_field(archive, self.outline, name, leading) for name in names}

    def _is_sound(self, chunk: Chunk) -> bool:
        """Whether the chunk can be read. One that cannot is deleted, to be run again."""
        try:
            self._read(chunk, list(self.outline.fields))
        except ValueError:
            self._path(chunk).unlink()
            return False
        return True

    def _leading(self, chunk: Chunk) -> tuple[int, int]:
        return self.outline.grid[1], chunk.stop - chunk.start

    def _path(self, chunk: Chunk) -> Path:
        return self._folder / "case{}-level{}-trials{}-{}.npz".format(*chunk)


def settings_of(cases: Sequence[Case]) -> dict[str, Any]:
    """What, beside the outline, decides a sweep's results.

    A vector field or a custom term cannot be written down, so it is known by its values.
    """
    problems = list({id(case.problem): case.problem for case in cases}.values())
    methods = {id(case.method): case.method for case in cases}.values()
    forecasts = [case.forecast for case in cases if case.forecast is not None]
    unknowns = problems[0].unknowns
    limits = [] if unknowns is None else [unknowns.lower, unknowns.upper, unknowns.guessed]
    return ({"bounds and guesses": list(map(_digest, limits))} if limits else {}) | {
        _EDITION: 2,
        "key": np.asarray(cases[0].experiment.key).tolist(),
        "precision": str(problems[0].y.dtype),
        "method": [_describe(method) for method in methods],
        "times": [_digest(problem.t) for problem in problems],
        "horizon": [_digest(forecast.t) for forecast in forecasts],
        "trajectory": [_moments(problem.y) for problem in problems],
        "library": [_moments(terms_along(problem)) for problem in problems],
    }


def _as_first_edition(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings that the same call had then."""
    methods = [
        each | {"noise": "constant"} if each.get("noise") == "auto" else each
        for each in settings["method"]
    ]
    return {name: value for name, value in settings.items() if name != _EDITION} | {
        "method": methods
    }


def differences(
    stored: Outline, stored_settings: Mapping[str, Any], outline: Outline, settings: dict[str, Any]
) -> list[str]:
    """The names of the settings in which two sweeps differ."""

    def flat(outline: Outline, settings: Mapping[str, Any]) -> dict[str, Any]:
        values = json.loads(json.dumps(outline.to_json()))
        axes = {f"{axis} axis": labels for axis, labels in values.pop("axes").items()}
        return values | axes | dict(settings)

    old, new = flat(stored, stored_settings), flat(outline, settings)

    def same(name: str) -> bool:
        if name in ("truth", "trajectory", "library"):
            return _close(old.get(name), new.get(name))
        return json.dumps(old.get(name)) == json.dumps(new.get(name))

    return [name for name in old | new if not same(name)]


def _close(old: Any, new: Any) -> bool:
    try:
        first, second = np.array(old, float), np.array(new, float)
    except (TypeError, ValueError):
        return False
    return first.shape == second.shape and np.allclose(first, second, _ROUNDING, 0, equal_nan=True)


def _moments(values: Any) -> list[float]:
    """Sums over time for each column, weighted unevenly and free of cancellation."""
    values = np.nan_to_num(np.asarray(values, float), nan=0, posinf=0, neginf=0)
    weights = np.linspace(1, 2, len(values))[:, None] / len(values)
    sizes = np.abs(values)
    moments = [weights * sizes, weights[::-1] * (2 * sizes + values)]
    return np.concatenate([moment.sum(axis=0) for moment in moments]).tolist()


def _digest(values: Any) -> str:
    return hashlib.sha256(np.asarray(values, "<f8").tobytes()).hexdigest()


def _describe(value: Any) -> Any:
    """A method's class and options, in plain values."""
    if dataclasses.is_dataclass(value):
        fields = {f.name: _describe(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"class": type(value).__name__, **fields}
    if eqx.is_array(value):
        return np.asarray(value).tolist()
    if isinstance(value, Mapping):
        return {str(name): _describe(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_describe(item) for item in value]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    # An address differs from one process to the next.
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))
