"""The records of a .nl file, which are the same in its text and its binary form."""

from __future__ import annotations

import math
import struct
from abc import ABC, abstractmethod
from typing import Any

from pyomo_sonc.errors import ModelFileError

CUT_OFF = "the file ends too soon, so it may be cut off"

_WANTED = {"d": "a number", "w": "a name"}


class Records(ABC):
    """A cursor. A layout has a letter for each field of a record.

    `i` is an integer, `h` a short one, `o` an operator's code, `d` a real number and `w` a name.
    """

    def __init__(self, source: str) -> None:
        self._source = source

    @abstractmethod
    def is_over(self) -> bool: ...

    @abstractmethod
    def letter(self) -> str:
        """The character that starts the next record. A call of `fields` must follow."""

    @abstractmethod
    def fields(self, layout: str) -> list[Any]:
        """The rest of the record that `letter` began, or else the next record."""

    @abstractmethod
    def place(self) -> str:
        """Where the last record starts."""

    def error(self, cause: str, place: str | None = None) -> ModelFileError:
        return ModelFileError(f"{self._source}, {place or self.place()}: {cause}")

    def finite(self, number: float) -> float:
        if not math.isfinite(number):
            raise self.error(f"expected a finite number, but found {number}")
        return number

    def index(self, number: int, count: int, what: str) -> int:
        if not 0 <= number < count:
            raise self.error(f"there is no {what} {number}: the header counts {count}")
        return number


class TextRecords(Records):
    """One record on each line."""

    def __init__(self, source: str, text: str) -> None:
        super().__init__(source)
        self._text = text
        self._start = self._line = 0
        self._rest: str | None = None

    def is_over(self) -> bool:
        start, line = self._start, self._line
        is_over = not self._next_line()
        self._start, self._line = start, line
        return is_over

    def line(self) -> str:
        """The next line that holds more than a comment."""
        if not (content := self._next_line()):
            raise self.error(CUT_OFF)
        return content

    def _next_line(self) -> str:
        text = self._text
        while self._start < len(text):
            end = text.find("\n", self._start)
            line = text[self._start : end if end >= 0 else None]
            self._start += len(line) + 1
            self._line += 1
            if content := line.partition("#")[0].strip():
                if end < 0 and line.endswith(content):  # its last number may have lost digits
                    raise self.error(f"{CUT_OFF}; if it is whole, end this line with a line break")
                return content
        return ""

    def letter(self) -> str:
        line = self.line()
        self._rest = line[1:]
        return line[0]

    def fields(self, layout: str) -> list[Any]:
        words = (self.line() if self._rest is None else self._rest).split()
        self._rest = None
        if len(words) != len(layout):
            raise self.error(f"expected {len(layout)} fields, but found {' '.join(words)[:40]!r}")
        return [self.converted(word, kind) for word, kind in zip(words, layout, strict=True)]

    def converted(self, word: str, kind: str) -> Any:
        try:
            value = word if kind == "w" else float(word) if kind == "d" else int(word)
            if isinstance(value, str) or abs(value) < 2**63 or kind == "d":
                return value
        except ValueError:
            pass
        raise self.error(f"expected {_WANTED.get(kind, 'a whole number')}, but found {word[:40]!r}")

    def place(self) -> str:
        return f"line {max(self._line, 1)}"


class BinaryRecords(Records):
    def __init__(self, source: str, data: bytes, start: int, order: str, opcode: str) -> None:
        """`order` is a byte order and `opcode` an integer type, as `struct` spells them."""
        super().__init__(source)
        self._data = data
        self._at = self._record = start
        self._has_letter = False
        self._fields = {kind: struct.Struct(order + kind) for kind in "ihd"}
        self._fields["o"] = self._fields[opcode]

    def is_over(self) -> bool:
        return self._at >= len(self._data)

    def letter(self) -> str:
        self._record, self._has_letter = self._at, True
        return self._take(1).decode("latin-1")

    def fields(self, layout: str) -> list[Any]:
        if not self._has_letter:
            self._record = self._at
        self._has_letter = False
        return [self._field(kind) for kind in layout]

    def _field(self, kind: str) -> Any:
        if kind == "w":
            return self._take(self._field("i")).decode(errors="replace")
        field = self._fields[kind]
        return field.unpack(self._take(field.size))[0]

    def _take(self, size: int) -> bytes:
        if not 0 <= size <= len(self._data) - self._at:
            raise self.error(CUT_OFF)
        self._at += size
        return self._data[self._at - size : self._at]

    def place(self) -> str:
        return f"byte {self._record}"
