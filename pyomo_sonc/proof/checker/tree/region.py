"""What is known of the points in one node: the feasible ones that do not pass the cutoff."""

from __future__ import annotations

from copy import copy
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal

from pyomo_sonc.proof.checker.intervals import INFINITY, ONE, ZERO, Interval
from pyomo_sonc.proof.checker.model import Refusal
from pyomo_sonc.proof.checker.tree.functions import REALS, WholePower, exactly
from pyomo_sonc.proof.checker.tree.program import ExactProgram, Monomial

MAX_KNOWN = 10**6  # ranges in one node, at half a kilobyte or more each
_CACHED = 2**18  # ranges of products; without a limit, memory would follow the file's length


class NoPoint(Exception):
    """The region is empty."""


class NodeRanges:
    """Ranges of monomials, and a `bound` on the objective: infinite if there is no point."""

    def __init__(self, program: ExactProgram) -> None:
        self.program, self.is_root = program, True
        self.bound = INFINITY.copy_negate()
        self.known: dict[Monomial, Interval] = {(): exactly(ONE)}
        self._ranges: dict[Monomial, Interval] = {}

    @property
    def is_empty(self) -> bool:
        return self.bound == INFINITY

    def child(self) -> NodeRanges:
        other = copy(self)
        other.is_root = False
        other.known, other._ranges, self._ranges = dict(self.known), {}, {}
        return other

    def range(self, monomial: Monomial) -> Interval:
        """What is known of it, within what is known of its factors."""
        values = self._ranges.get(monomial)
        if values is None:
            values = REALS
            if len(monomial) > 1:
                values = self.range(monomial[:-1]).times(self.range(monomial[-1:]))
            elif monomial and monomial[0][1] > 1:
                symbol, power = monomial[0]
                values = WholePower(power).image(self.of(symbol))
            if monomial in self.known:
                values = _common(values, self.known[monomial])
            if len(self._ranges) >= _CACHED:
                self._ranges.clear()
            self._ranges[monomial] = values
        return values

    def of(self, symbol: int) -> Interval:
        return self.known.get(((symbol, 1),), REALS)

    def applies(self, guard: tuple[int, ...]) -> bool:
        return all(self.of(symbol).low >= ONE for symbol in guard)

    def has_value(self, symbol: int) -> bool:
        """Whether the call's argument is in its function's domain at each point."""
        function, argument, guards = self.program.calls[symbol]
        low, high = self.of(argument)
        is_inside = low >= function.domain.low
        is_inside &= not (function.excludes_zero and low <= ZERO <= high)
        return is_inside or any(map(self.applies, guards))

    def narrow(self, monomial: Monomial, values: Interval) -> None:
        """Take note that the monomial has these values, and of what follows for its factors."""
        values = _common(values, self.range(monomial))
        if len(monomial) > 1:
            self._note(monomial, values)
            for part, other in ((monomial[:-1], monomial[-1:]), (monomial[-1:], monomial[:-1])):
                divisor = self.range(other)
                if values.magnitude().low or divisor.magnitude().low:
                    quotient = values.times(divisor.inverse())
                    if _common(quotient, self.range(part)) != self.range(part):
                        self.narrow(part, quotient)
        elif monomial and monomial[0][1] > 1:
            self._note(monomial, values)
            symbol, power = monomial[0]
            self.narrow(((symbol, 1),), WholePower(power).preimage(values, self.of(symbol)))
        elif monomial:
            symbol = monomial[0][0]
            self.restrict(symbol, values)
            if symbol in self.program.calls and self.has_value(symbol):
                function, argument, _ = self.program.calls[symbol]
                self.narrow(((argument, 1),), function.preimage(self.of(symbol), self.of(argument)))

    def restrict(self, symbol: int, values: Interval) -> None:
        """Take note that the symbol has these values, and of what follows for the calls of it."""
        if symbol in self.program.integers:
            low, high = values
            values = Interval(_whole(low, ROUND_CEILING), _whole(high, ROUND_FLOOR))
        values = _common(values, self.of(symbol))
        if values != self.of(symbol):
            self._note(((symbol, 1),), values)
            for call in self.program.followers.get(symbol, ()):
                self.evaluate(call)

    def evaluate(self, symbol: int) -> None:
        if self.has_value(symbol):
            function, argument, _ = self.program.calls[symbol]
            self.restrict(argument, function.domain)
            if function.excludes_zero and not any(self.of(argument)):
                raise NoPoint
            self.restrict(symbol, function.image(self.of(argument)))

    def _note(self, monomial: Monomial, values: Interval) -> None:
        if len(self.known) >= MAX_KNOWN + self.program.size and monomial not in self.known:
            raise Refusal(f"a node passes the limit of {MAX_KNOWN} ranges of products")
        self.known[monomial] = values
        self._ranges.clear()


def _whole(value: Decimal, rounding: str) -> Decimal:
    return value.to_integral_value(rounding)


def _common(left: Interval, right: Interval) -> Interval:
    low, high = max(left.low, right.low), min(left.high, right.high)
    if low > high:
        raise NoPoint
    return Interval(low, high)
