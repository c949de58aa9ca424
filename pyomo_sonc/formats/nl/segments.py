"""The segments that follow a .nl file's header, which may come in any order."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import pyomo.environ as pyo

from pyomo_sonc.formats.assembly import constructed
from pyomo_sonc.formats.formulas import is_number, total
from pyomo_sonc.formats.nl.header import Header
from pyomo_sonc.formats.nl.operators import OPERATORS, PIECEWISE, REFUSED, Operator, as_number
from pyomo_sonc.formats.nl.records import CUT_OFF, Records
from pyomo_sonc.translate.limits import MAX_NESTING, MAX_TERMS

_CONSTANTS = {"n": "d", "l": "i", "s": "h"}
_NODES_PER_TERM = 5  # 2 * x^3 has as many
_REAL_SUFFIX = 4  # a bit of a suffix's kind; the two below it say what the suffix is on


class Complement(NamedTuple):
    """A row that complements a variable, and which of that variable's bounds take part."""

    variable: int
    has_lower: bool
    has_upper: bool


class _Pending(NamedTuple):
    operator: Operator
    length: int
    arguments: list[Any]
    place: str


class Segments:
    """Reads them all. Raises ModelFileError if one is malformed or missing."""

    def __init__(self, header: Header, records: Records) -> None:
        self._header, self._records = header, records
        self._functions: dict[int, str] = {}
        self._entries = {"J": 0, "G": 0}
        self._seen: set[str] = set()
        self._nodes = 0
        self._counts = {
            "C": (header.constraints, "constraint"),
            "J": (header.constraints, "constraint"),
            "O": (header.objectives, "objective"),
            "G": (header.objectives, "objective"),
            "L": (header.logical_constraints, "logical constraint"),
        }
        self.variables = [constructed(pyo.Var()) for _ in range(header.variables)]
        self.defined: dict[int, Any] = {}
        self.parts: dict[str, Any] = {}
        """Expressions, by the name of their segment: C0 and J0 add up to the first constraint."""
        self.maximized: set[int] = set()
        self.bounds: list[tuple[float, float]] = []
        self.sides: list[tuple[float, float] | Complement] = []
        self.start: dict[int, float] = {}
        self.suffixes: dict[str, dict[int, float]] = {}
        """Those on variables."""
        last = ""
        while not records.is_over():
            self._segment(last := records.letter())
        self._check_is_whole(last)

    def _segment(self, letter: str) -> None:
        records, header = self._records, self._header
        match letter:
            case "C" | "L":
                name = self._claim(letter, *records.fields("i"))
                self.parts[name] = self._expression()
            case "O":
                number, sense = records.fields("ii")
                name = self._claim(letter, number)
                if sense:
                    self.maximized.add(number)
                self.parts[name] = self._expression()
            case "J" | "G":
                number, count = records.fields("ii")
                name = self._claim(letter, number)
                self.parts[name] = self._linear(count)
                self._entries[letter] += count
            case "V":
                self._define(*records.fields("iii")[:2])
            case "r":
                self._claim(letter, *records.fields(""))
                self.sides = [self._side() for _ in range(header.constraints)]
            case "b":
                self._claim(letter, *records.fields(""))
                self.bounds = [self._range(records.letter()) for _ in range(header.variables)]
            case "x":
                self.start |= self._pairs(records.fields("i")[0], header.variables, "variable")
            case "d":
                list(self._pairs(records.fields("i")[0], header.constraints, "constraint"))
            case "k" | "K":
                for _ in range(*records.fields("i")):
                    records.fields("i")
            case "S":
                self._suffix(*records.fields("iiw"))
            case "F":
                number, _, _, self._functions[number] = records.fields("iiiw")
            case _:
                raise records.error(f"expected the letter of a segment, but found {letter!r}")

    def _claim(self, letter: str, number: int | None = None) -> str:
        name = letter
        if number is not None:
            name += str(self._records.index(number, *self._counts[letter]))
        if name in self._seen:
            raise self._records.error(f"this is the second segment {name}")
        self._seen.add(name)
        return name

    def _check_is_whole(self, last: str) -> None:
        header = self._header
        needed = [f"{letter}{n}" for letter in "COL" for n in range(self._counts[letter][0])]
        needed += ["r"] * bool(header.constraints) + ["b"] * bool(header.variables)
        for name in needed:
            if name not in self._seen:
                raise self._records.error(f"{CUT_OFF}: it has no segment {name}")
        for letter, count in (("J", header.constraint_entries), ("G", header.objective_entries)):
            found, final = self._entries[letter], f"{letter}{self._counts[letter][0] - 1}"
            # SCIP counts entries that it does not write, but it is plain where its segments end.
            if found < count and final not in self._seen and (letter == last or not found):
                cause = f"{CUT_OFF}: its {letter} segments have {found} of {count} entries"
                raise self._records.error(cause)

    def _pairs(self, count: int, size: int, what: str) -> Iterator[tuple[int, float]]:
        records = self._records
        if count < 0:
            raise records.error(f"a segment cannot have {count} entries")
        for _ in range(count):
            number, value = records.fields("id")
            yield records.index(number, size, what), value

    def _linear(self, count: int) -> Any:
        size = self._header.variables + self._header.defined_variables
        self._count_nodes(_NODES_PER_TERM * count)
        pairs = self._pairs(count, size, "variable")
        return total(*(self._records.finite(c) * self._variable(n) for n, c in pairs if c))

    def _define(self, number: int, count: int) -> None:
        header, records = self._header, self._records
        records.index(number, header.variables + header.defined_variables, "variable")
        if number < header.variables or number in self.defined:
            raise records.error(f"variable {number} cannot be defined here")
        value = self._linear(count) + as_number(self._expression())
        self.defined[number] = (
            value if is_number(value) else constructed(pyo.Expression(expr=value))
        )

    def _variable(self, number: int) -> Any:
        if 0 <= number < len(self.variables):
            return self.variables[number]
        if number not in self.defined:
            raise self._records.error(f"variable {number} is not defined at this point")
        return self.defined[number]

    def _side(self) -> tuple[float, float] | Complement:
        records = self._records
        if (kind := records.letter()) != "5":
            return self._range(kind)
        finite, number = records.fields("ii")
        variable = records.index(number - 1, len(self.variables), "variable")
        return Complement(variable, bool(finite & 1), bool(finite & 2))

    def _range(self, kind: str) -> tuple[float, float]:
        records = self._records
        if kind not in ("0", "1", "2", "3", "4"):
            raise records.error(f"expected a kind of range, from 0 to 4, but found {kind!r}")
        ends = records.fields({"0": "dd", "3": ""}.get(kind, "d"))
        lower = ends[0] if kind in "024" else -math.inf
        upper = ends[-1] if kind in "014" else math.inf
        if not (lower < math.inf and upper > -math.inf):
            raise records.error(f"no value can lie between {lower} and {upper}")
        return lower, upper

    def _suffix(self, kind: int, count: int, name: str) -> None:
        records = self._records
        for _ in range(count):
            number, value = records.fields("id" if kind & _REAL_SUFFIX else "ii")
            if not kind % _REAL_SUFFIX and name in ("sosno", "ref", "sos"):
                records.index(number, len(self.variables), "variable")
                self.suffixes.setdefault(name, {})[number] = records.finite(value)

    def _expression(self) -> Any:
        """Operators come before their arguments. The stack is our own, as trees can be deep."""
        records, stack = self._records, list[_Pending]()
        while True:
            self._count_nodes(1)
            letter = records.letter()
            if letter == "o":
                stack.append(self._operator(*records.fields("o")))
                if len(stack) > MAX_NESTING:
                    raise records.error(f"an expression is nested more than {MAX_NESTING} deep")
                continue
            value = self._leaf(letter)
            while stack:
                operator, length, arguments, place = stack[-1]
                arguments.append(value)
                if len(arguments) < length:
                    break
                stack.pop()
                try:
                    value = operator(arguments)
                except ValueError as error:
                    raise records.error(f"{operator.name} has no value: {error}", place) from None
            else:
                return value

    def _operator(self, code: int) -> _Pending:
        records, place = self._records, self._records.place()
        if code in REFUSED:
            raise records.error(f"operator {code}, {REFUSED[code]}, is not supported")
        if code not in OPERATORS:
            raise records.error(f"operator {code} is not known")
        operator = OPERATORS[code]
        length = records.fields("i")[0] if "*" in operator.takes else len(operator.takes)
        if length < 1:
            raise records.error(f"{operator.name} cannot have {length} arguments")
        return _Pending(operator, 2 * length if code == PIECEWISE else length, [], place)

    def _leaf(self, letter: str) -> Any:
        records = self._records
        if letter == "v":
            return self._variable(*records.fields("i"))
        if letter in _CONSTANTS:
            return records.finite(float(*records.fields(_CONSTANTS[letter])))
        if letter == "f":
            number, _ = records.fields("ii")
            name = self._functions.get(number, str(number))
            raise records.error(f"the imported function {name[:40]!r} is not supported")
        if letter == "h":
            raise records.error("strings are not supported")
        raise records.error(f"expected an operator, a variable or a number, but found {letter!r}")

    def _count_nodes(self, count: int) -> None:
        self._nodes += count
        if self._nodes > _NODES_PER_TERM * MAX_TERMS:
            raise self._records.error(f"the file passes the limit of {MAX_TERMS} terms")
