"""The checkpoint's formats, which docs/parallel.md describes.

A file holds only what means the same in every release: numbers in the model's own variables.
A change of meaning needs a new version, and a reader for each.
"""

from __future__ import annotations

import hashlib
import json
import math
import os
import re
import uuid
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_sonc.algebra.arrays import Floats, Ints
from pyomo_sonc.algebra.problem import Box, Problem
from pyomo_sonc.errors import CheckpointError
from pyomo_sonc.presolve.symmetry.order import Pairs

VERSION = 3
_WITHOUT_PARTS = 2  # what is written where it suffices, so that earlier releases can read it
_FIRST_LINE = re.compile(rb"pyomo_sonc checkpoint (\d{1,9})\n")
_NUMBER = np.dtype("<f8")
_CHECKSUM_BYTES = 4


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """The optimum is at least `floor` or `set_aside`, or is in a box and at least its bound."""

    point: Floats | None
    """NaN for a variable of which the file knows nothing."""
    bound: float
    """On the whole problem."""
    floor: float
    """On what was discarded for being within the gap of the incumbent."""
    set_aside: float
    """On the boxes that could be neither closed nor split."""
    boxes: Floats
    """A row for each open node: its bound, its depth, its lower ends and its upper ends."""
    is_misread: bool = False
    """Whether its search had the model wrong, so that only the point is worth trying."""
    trusts_mip_solver: bool = False
    """Whether `bound` rests on the MIP solver's word."""
    parts: tuple[tuple[str, Checkpoint], ...] = ()
    """The searches of independent parts, each under its `part_digest` and in its own variables.
    The other fields hold without them."""
    order: str = ""
    """If not empty, the boxes need hold only the points in the order that has this digest."""

    @staticmethod
    def unsearched(box: Box, point: Floats | None = None) -> Checkpoint:
        whole = np.concatenate(([-math.inf, 0.0], box.lower, box.upper))[np.newaxis]
        return Checkpoint(point, -math.inf, math.inf, math.inf, whole)


@dataclass(frozen=True, eq=False)
class StoredModel:
    """The model as one version of the format knows it, and the variables that such a file lists."""

    fingerprint: str
    box: Box
    columns: Ints
    """The problem's column for each variable, or -1."""
    name: Callable[[int], str]
    is_misread: bool = False


def part_digest(part: Problem, order: Pairs = ()) -> str:
    """Another release may give a part another objective or order, and then starts it anew."""
    return _digest(part, np.array(order, np.int64))


def _digest(problem: Problem, *arrays: Ints) -> str:
    rows = [(c.lower, c.body, c.upper) for c in problem.constraints]
    digest = hashlib.sha256(repr((problem.objective, rows, problem.definitions)).encode())
    for array in (problem.box.lower, problem.box.upper, problem.integer, *arrays):
        digest.update(array.tobytes())
    return digest.hexdigest()


class _RefusedError(Exception):
    """Holds the reason, as the end of a sentence about the file."""


class CheckpointFile:
    """Takes and gives checkpoints in the problem's columns, whatever the file's are."""

    def __init__(
        self, path: str, problem: Problem, stored_as: Callable[[int], StoredModel | None]
    ) -> None:
        """`stored_as` gives the model for a version, or None if that could not have read it."""
        self._name = path
        self._path = Path(os.path.realpath(path))  # the folder may change; a link must stay one
        self._problem, self._stored_as = problem, stored_as
        model = stored_as(_WITHOUT_PARTS)
        assert model is not None
        self._model = model
        self._auxiliaries = np.setdiff1d(np.arange(problem.size), model.columns)

    @cached_property
    def _translation(self) -> str:
        """A digest of what the auxiliaries mean. It need not be the same in another release."""
        return _digest(self._problem, self._model.columns)

    def order_digest(self, order: Pairs) -> str:
        return _digest(self._problem, self._model.columns, np.array(order)) if order else ""

    def read(self) -> Checkpoint | None:
        """None if there is no file yet."""
        try:
            return self._decoded(*self._contents()) if self._path.exists() else None
        except OSError as error:
            raise CheckpointError(self._cannot("read", error)) from None
        except _RefusedError as reason:
            raise CheckpointError(
                f"the checkpoint '{self._name}' {reason}. It was left as it is: to start afresh, "
                "delete it or choose another path."
            ) from None

    def write(self, checkpoint: Checkpoint) -> None:
        """Replace the file in one step, so that a crash leaves either the old one or the new."""
        partial = self._path.parent / f"{self._path.name[:100]}.{uuid.uuid4().hex[:8]}.partial"
        try:
            file = partial.open("xb")
            try:
                with file:
                    checksum = 0
                    for part in self._encoded(checkpoint):
                        file.write(part)
                        checksum = zlib.crc32(part, checksum)
                    file.write(checksum.to_bytes(_CHECKSUM_BYTES, "little"))
                    file.flush()
                    os.fsync(file.fileno())
                partial.replace(self._path)
            finally:
                partial.unlink(missing_ok=True)
        except OSError as error:
            raise CheckpointError(self._cannot("write", error)) from None

    def _cannot(self, verb: str, error: OSError) -> str:
        return f"cannot {verb} the checkpoint '{self._name}': {error.strerror}"

    def _encoded(self, checkpoint: Checkpoint) -> list[Any]:
        model, point, boxes = self._model, checkpoint.point, checkpoint.boxes
        header: dict[str, Any] = {
            "model": model.fingerprint,
            "variables": len(model.columns),
            "auxiliaries": len(self._auxiliaries),
            "translation": self._translation if len(self._auxiliaries) else "",
            "points": int(point is not None),
            "boxes": len(boxes),
            "trusts_mip_solver": checkpoint.trusts_mip_solver,
        }
        header |= {"order": checkpoint.order} if checkpoint.order else {}
        columns = np.concatenate((model.columns, self._auxiliaries))
        tables: tuple[Any, ...] = (
            [checkpoint.bound, checkpoint.floor, checkpoint.set_aside],
            model.box.lower,
            model.box.upper,
            [] if point is None else _picked(point, columns, math.nan),
            _picked_boxes(boxes, columns),
        )
        for digest, part in checkpoint.parts:
            size, points = part.boxes.shape[1] // 2 - 1, [] if part.point is None else [part.point]
            header.setdefault("parts", []).append([digest, size, len(points), len(part.boxes)])
            tables += ([part.floor, part.set_aside], points, part.boxes)
        version = VERSION if checkpoint.parts else _WITHOUT_PARTS
        text = f"pyomo_sonc checkpoint {version}\n{json.dumps(header)}\n"
        return [text.encode(), *(np.ascontiguousarray(table, _NUMBER).ravel() for table in tables)]

    def _contents(self) -> tuple[int, dict[str, Any], memoryview]:
        """The version, the header and the numbers behind it, once the checksum holds."""
        if not self._path.is_file():
            raise _RefusedError("is not a regular file")
        with self._path.open("rb") as file:
            first = file.readline(64)
            if not (match := _FIRST_LINE.fullmatch(first)):
                raise _RefusedError("is damaged, or is no checkpoint" if first else "is empty")
            if not 1 <= (version := int(match[1])) <= VERSION:
                raise _RefusedError(f"has version {version}; this release reads 1 to {VERSION}")
            header, rest = file.readline(), memoryview(file.read())
        numbers, checksum = rest[:-_CHECKSUM_BYTES], rest[-_CHECKSUM_BYTES:]
        if zlib.crc32(numbers, zlib.crc32(first + header)) != int.from_bytes(checksum, "little"):
            raise _RefusedError("is damaged: its checksum does not match")
        return version, _header(header, version), numbers

    def _decoded(self, version: int, header: dict[str, Any], data: memoryview) -> Checkpoint:
        size, points, boxes = header["variables"], header["points"], header["boxes"]
        model = self._model if version >= _WITHOUT_PARTS else self._stored_as(version)
        if model is not None and size != len(model.columns):
            raise _RefusedError(
                f"belongs to another model: it has {size} variables, not {len(model.columns)}"
            )
        width = size + header["auxiliaries"]
        lengths = [3, size, size, points * width, boxes * (2 + 2 * width)]
        lengths += [2 + k * n + count * (2 + 2 * n) for _, n, k, count in header["parts"]]
        widest = max([width, *(part[1] for part in header["parts"])])
        if points > 1 or len(data) != _NUMBER.itemsize * sum(lengths) or widest >= 2**31:
            raise _RefusedError("is damaged: its length is not what its header says")
        numbers = np.frombuffer(data, _NUMBER)
        levels, lower, upper, point, table, *rest = np.split(numbers, np.cumsum(lengths[:-1]))
        table = table.reshape(boxes, 2 + 2 * width)
        parts = tuple(map(_part, header["parts"], rest))
        has_nan = any(np.isnan(part).any() for part in (levels, lower, upper, table, *rest))
        depths = [own[:, 1] for own in (table, *(part.boxes for _, part in parts))]
        if has_nan or any(np.isinf(finite).any() for finite in (point, *depths)):
            raise _RefusedError("is damaged: it holds numbers that no search writes")
        if model is None or header["model"] != model.fingerprint:
            raise _RefusedError(
                "belongs to another model: the objective, a constraint or a domain differs"
            )
        _check_bounds(model, lower, upper)
        places = self._places(model, header)
        found = _picked(point, places, math.nan) if points else None
        bound, floor, set_aside = levels.tolist()
        if version == 1 and bound == math.inf:  # its rounding made feasible models infeasible
            return Checkpoint.unsearched(self._problem.box)
        table = _picked_boxes(table, places)
        table = table if np.count_nonzero(places >= 0) == width else _without_repeats(table)
        trusts, order = bool(header.get("trusts_mip_solver")), str(header.get("order", ""))
        return Checkpoint(
            found, bound, floor, set_aside, table, model.is_misread, trusts, parts, order
        )

    def _places(self, model: StoredModel, header: dict[str, Any]) -> Ints:
        """Where in the file's rows each of the problem's columns is, or -1."""
        places, known = np.full(self._problem.size, -1), np.flatnonzero(model.columns >= 0)
        places[model.columns[known]] = known
        count = header["auxiliaries"]
        if 0 < count == len(self._auxiliaries) and header["translation"] == self._translation:
            places[self._auxiliaries] = len(model.columns) + np.arange(count)
        return places


def _part(entry: list[Any], numbers: Floats) -> tuple[str, Checkpoint]:
    digest, size, points, boxes = entry
    (floor, set_aside), point, table = np.split(numbers, (2, 2 + points * size))
    table = table.reshape(boxes, 2 + 2 * size)
    found = point if points else None
    return digest, Checkpoint(found, -math.inf, float(floor), float(set_aside), table)


def _picked(table: Floats, columns: Ints, missing: float) -> Floats:
    picked = np.full((*table.shape[:-1], len(columns)), missing)
    picked[..., columns >= 0] = table[..., columns[columns >= 0]]
    return picked


def _picked_boxes(boxes: Floats, columns: Ints) -> Floats:
    """Leaving out a range widens a box, so boxes may overlap, and a bound may not hold on all of
    its box. The search stays right: each point is still in its own box, whose bound holds for it.
    """
    lower, upper = np.hsplit(boxes[:, 2:], 2)
    ends = _picked(lower, columns, -math.inf), _picked(upper, columns, math.inf)
    return np.hstack((boxes[:, :2], *ends))


def _without_repeats(boxes: Floats) -> Floats:
    """Of boxes with the same ranges, the one with the least bound."""
    least = {boxes[k, 2:].tobytes(): k for k in np.argsort(-boxes[:, 0], kind="stable").tolist()}
    return boxes[sorted(least.values())]


def _check_bounds(model: StoredModel, lower: Floats, upper: Floats) -> None:
    box = model.box
    if changed := np.flatnonzero((lower != box.lower) | (upper != box.upper)).tolist():
        v = changed[0]
        raise _RefusedError(
            f"belongs to other bounds: '{model.name(v)}' was in "
            f"[{lower[v]}, {upper[v]}], and is now in [{box.lower[v]}, {box.upper[v]}]"
        )


def _header(line: bytes, version: int) -> dict[str, Any]:
    try:
        header = json.loads(line) | ({"auxiliaries": 0, "translation": ""} if version == 1 else {})
        counts = [header[key] for key in ("variables", "auxiliaries", "points", "boxes")]
        texts = [header["model"], header["translation"]]
        header["parts"] = header["parts"] if version > _WITHOUT_PARTS else []
        for digest, size, points, boxes in header["parts"]:
            texts.append(digest)
            counts += [size, points, 1 - points, boxes]
        if all(isinstance(text, str) for text in texts) and all(
            type(n) is int and n >= 0 for n in counts
        ):
            return dict(header)
    except (ValueError, TypeError, KeyError, RecursionError):
        pass
    raise _RefusedError("is damaged: its header cannot be read")
