"""A statement with numbers for its names, and decimals for its fractions."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from decimal import MAX_EMAX, MIN_EMIN, Context, Decimal, Inexact, InvalidOperation
from fractions import Fraction
from functools import reduce
from operator import or_
from typing import NamedTuple

from pyomo_sonc.proof.checker.intervals import ONE, ZERO, Interval
from pyomo_sonc.proof.checker.model import Refusal
from pyomo_sonc.proof.checker.tree import functions
from pyomo_sonc.proof.checker.tree.statement import (
    Applied,
    Factors,
    Requirement,
    Statement,
    Uncertain,
    Unknown,
)

Monomial = tuple[tuple[int, int], ...]
"""(symbol, power) pairs, sorted by symbol."""

Terms = dict[Monomial, Decimal]

Coordinates = dict[tuple[bool, Monomial], Decimal]
"""A linear form in log |m|, for a key (True, m), and in m itself, for a key (False, m)."""

EXACT = Context(100_000, Emin=MIN_EMIN, Emax=MAX_EMAX, traps=[Inexact, InvalidOperation])
"""The context of every operator on decimals in this folder. It raises where it would round."""

CUTOFF = "(cutoff)"
MAX_WORK = 10**7  # products of two terms in one step, which take some seconds
MAX_TERMS = 10**6  # of one product, which then takes up to a gigabyte

_FUNCTIONS = {
    "exp": functions.Exp,
    "log": functions.Logarithm,
    "xlogx": functions.XLogX,
    "abs": functions.Abs,
}


class ExactRow(NamedTuple):
    """body >= weight · (cutoff - objective) >= 0, or body = 0, where the guard's symbols are 1."""

    body: Terms
    doubts: Terms
    is_equation: bool = False
    guard: tuple[int, ...] = ()
    weight: Decimal = ZERO


class Application(NamedTuple):
    function: functions.ExactFunction
    argument: int
    guards: list[tuple[int, ...]]


class ExactProgram:
    """The symbols and rows that a certificate lists, in its order. Other symbols come after."""

    def __init__(
        self,
        statement: Statement,
        symbols: Sequence[str],
        rows: Sequence[str],
        cutoff: Decimal,
        watch: Callable[[], None] = lambda: None,
    ) -> None:
        self.cutoff, self.work = cutoff, 0
        self.watch = watch
        """Is called now and then in a long step, which it may end by raising."""
        if unknown := [name for name in symbols if name not in statement.symbols]:
            raise Refusal(f"the model has no unfixed variable or expression {unknown[0][:200]!r}")
        self.numbers = {n: k for k, n in enumerate(dict.fromkeys([*symbols, *statement.symbols]))}
        self.size = len(self.numbers)
        self.bounds: dict[int, Interval] = {}
        self.integers: set[int] = set()
        self.brackets: dict[int, ExactRow] = {}
        self.calls: dict[int, Application] = {}
        self.followers: dict[int, list[int]] = defaultdict(list)
        """The calls whose argument or guard a symbol is."""
        self._logarithms: dict[int, tuple[Coordinates, set[int]]] = {}
        self._sources: dict[int, int] = {}  # for each symbol, a mask of its variables
        for name, meaning in statement.symbols.items():
            self._declare(name, meaning)
        self.binaries = {s for s in self.integers if self.bounds[s].low >= 0}
        self.binaries &= {s for s in self.integers if self.bounds[s].high <= 1}
        self.rows = [self._named_row(statement, name) for name in rows]
        listed = dict(zip(rows, self.rows, strict=True))
        self.objective = listed.get(CUTOFF) if cutoff.is_finite() else None
        self.movable: set[int] | None = None
        """The variables over which the points minimise, once a step has said so."""
        self._constraints = [
            (row, self._mask(s for m in (*row.body, *row.doubts) for s, _ in m))
            for name, row in listed.items()
            if name in statement.requirements
        ]

    def _declare(self, name: str, meaning: Unknown | Uncertain | Applied) -> None:
        symbol = self.numbers[name]
        if isinstance(meaning, Unknown):
            self._sources[symbol] = 1 << symbol
            self.bounds[symbol] = Interval.between(meaning.bounds)
            self.integers.update([symbol] if meaning.is_integer else [])
        elif isinstance(meaning, Uncertain):
            inner = (self.numbers[n] for m in (*meaning.terms, *meaning.doubts) for n, _ in m)
            self._sources[symbol] = self._mask(inner)
            body = Uncertain(meaning.terms | {((name, 1),): Fraction(-1)}, meaning.doubts)
            self.brackets[symbol] = self.row(Requirement(body, True, ()))
        else:
            guards = [tuple(map(self.numbers.__getitem__, guard)) for guard in meaning.guards]
            call = Application(_function(meaning), self.numbers[meaning.argument], guards)
            self.calls[symbol], self._sources[symbol] = call, self._sources[call.argument]
            for source in {call.argument}.union(*guards):
                self.followers[source].append(symbol)

    def _named_row(self, statement: Statement, name: str) -> ExactRow:
        if name == CUTOFF and self.cutoff.is_finite():
            terms = {m: -c for m, c in statement.objective.terms.items()}
            terms[()] = terms.get((), 0) + Fraction(self.cutoff)
            room = Uncertain(terms, statement.objective.doubts)
            return self.row(Requirement(room, False, ()))._replace(weight=_scale(room))
        if name in statement.requirements:
            return self.row(statement.requirements[name])
        if self.numbers.get(name) in self.brackets:
            return self.brackets[self.numbers[name]]
        raise Refusal(f"the model has no active constraint {name[:200]!r} that has a rule")

    def row(self, requirement: Requirement) -> ExactRow:
        """The requirement, times a positive number that makes its coefficients decimals."""
        self.watch()
        body, is_equation, guard = requirement
        scale = _scale(body)
        factor = Fraction(scale)
        return ExactRow(
            {self._monomial(m): _decimal(c * factor) for m, c in body.terms.items()},
            {self._monomial(m): scale * Interval.around(c).high for m, c in body.doubts.items()},
            is_equation,
            tuple(self.numbers[name] for name in guard),
        )

    def _monomial(self, factors: Factors) -> Monomial:
        return tuple(sorted((self.numbers[name], power) for name, power in factors))

    def _mask(self, symbols: Iterable[int]) -> int:
        return reduce(or_, map(self._sources.__getitem__, symbols), 0)

    def depends(self, monomial: Monomial, variable: int) -> bool:
        return any(self._sources[symbol] >> variable & 1 for symbol, _ in monomial)

    def constraints_on(self, variable: int) -> list[ExactRow]:
        """The listed constraints of the model whose value may depend on it."""
        return [row for row, mask in self._constraints if mask >> variable & 1]

    def product(self, left: Monomial, right: Monomial) -> Monomial:
        """A binary variable is its own square."""
        if not left or not right:
            return left or right
        powers = dict(left)
        for symbol, power in right:
            powers[symbol] = 1 if symbol in self.binaries else powers.get(symbol, 0) + power
        return tuple(sorted(powers.items()))

    def times(self, left: Terms, right: Terms) -> Terms:
        self.charge(size_of(left) * size_of(right))
        total: Terms = {}
        for m, c in left.items():
            for n, d in right.items():
                monomial = self.product(m, n)
                total[monomial] = total.get(monomial, ZERO) + c * d
            if len(total) > MAX_TERMS:
                raise Refusal(f"a product passes the limit of {MAX_TERMS} terms")
        return total

    def charge(self, work: int) -> None:
        self.work += work
        if work > 1000:
            self.watch()
        if self.work > MAX_WORK:
            raise Refusal(f"it passes the limit of {MAX_WORK} operations on terms")

    def logarithm(self, monomial: Monomial) -> tuple[Coordinates, set[int]]:
        """log |monomial|, and the calls that must have a value for that to be right."""
        total: Coordinates = {}
        calls: set[int] = set()
        for symbol, power in monomial:
            if symbol not in self._logarithms:
                self._logarithms[symbol] = self._logarithm_of(symbol)
            own, needed = self._logarithms[symbol]
            calls |= needed
            for key, value in own.items():
                total[key] = total.get(key, ZERO) + power * value
        return total, calls

    def _logarithm_of(self, symbol: int) -> tuple[Coordinates, set[int]]:
        if symbol in self.calls:
            function, argument, _ = self.calls[symbol]
            if isinstance(function, functions.Exp):
                terms = self._contents(argument)
                if not terms or any(sum(power for _, power in m) > 1 for m in terms):
                    terms = {((argument, 1),): ONE}
                return {(False, m): c for m, c in terms.items()}, set()
            if isinstance(function, functions.WholePower | functions.RealPower):
                exponent = function.exponent
                low, high = functions.exactly(exponent) if isinstance(exponent, int) else exponent
                if low == high:
                    inner, calls = self.logarithm(((argument, 1),))
                    return {key: low * value for key, value in inner.items()}, calls | {symbol}
        elif list((terms := self._contents(symbol)).values()) == [ONE]:
            return self.logarithm(*terms)
        return {(True, ((symbol, 1),)): ONE}, set()

    def _contents(self, symbol: int) -> Terms:
        """What a bracket holds, if that is known exactly."""
        row, own = self.brackets.get(symbol), ((symbol, 1),)
        if row is None or row.doubts or row.body[own] != -1:
            return {}
        return {m: c for m, c in row.body.items() if m != own}


def size_of(terms: Terms) -> int:
    """Their number, and one more for what takes as much memory: 8 factors, or 500 digits.

    An exponent counts as digits, since adding 1 to 1e4000 spells them out.
    """
    numbers = terms.values()
    digits = sum(map(len, map(str, numbers))) + sum(map(abs, map(Decimal.adjusted, numbers)))
    return len(terms) + sum(map(len, terms)) // 8 + digits // 500


def _scale(body: Uncertain) -> Decimal:
    """Between 1 and 10. It cancels each prime in the denominators but 2 and 5."""
    common = math.lcm(*(c.denominator for c in body.terms.values()))
    rest = Decimal(common // math.gcd(common, 10 ** common.bit_length()))
    return rest.scaleb(-rest.adjusted())


def _decimal(number: Fraction) -> Decimal:
    """Its denominator has no primes but 2 and 5. Dividing in `EXACT` would be slow."""
    places = number.denominator.bit_length() - 1
    whole, rest = divmod(number.numerator * 10**places, number.denominator)
    assert not rest
    return Decimal(whole).scaleb(-places).normalize()


def _function(call: Applied) -> functions.ExactFunction:
    if call.function in _FUNCTIONS:
        return _FUNCTIONS[call.function]()
    exponent, doubt = call.exponent
    if exponent.denominator == 1:
        return functions.WholePower(int(exponent))
    return functions.RealPower(Interval.between((exponent - doubt, exponent + doubt)))
