"""The parts of a line, from a file that may hold anything."""

from __future__ import annotations

import json
import re
from decimal import Decimal
from functools import lru_cache
from typing import Any

from pyomo_sonc.proof.checker.model import Refusal
from pyomo_sonc.proof.checker.tree.program import ExactProgram, Monomial, Terms

MAX_DIGITS = 4000  # of a number, and the size of its exponent
MAX_FACTORS = 200  # ranges are found by recursion over the factors

_FACTOR = re.compile(r"([0-9]{1,9})(?:\^([1-9][0-9]{0,5}))?")


def parsed(line: bytes | str) -> Any:
    """JSON, with each number as the decimal that it spells."""
    try:
        return _DECODER.decode(line if isinstance(line, str) else line.decode("ascii"))
    except (ValueError, ArithmeticError, RecursionError) as error:
        raise Refusal(f"not a certificate in JSON: {error}") from None


def _decimal(text: str) -> Decimal:
    value = Decimal(text)
    if len(text) > MAX_DIGITS or not value.is_finite() or abs(value.adjusted()) > MAX_DIGITS:
        raise ValueError(f"a number is not finite, or passes the limit of {MAX_DIGITS} digits")
    return value


_DECODER = json.JSONDecoder(parse_float=_decimal, parse_int=_decimal, parse_constant=_decimal)


def items(record: Any, length: int | None = None) -> list[Any]:
    if type(record) is not list or length not in (None, len(record)):
        raise Refusal(f"expected a list{f' of {length}' if length else ''}, not {shown(record)}")
    return record


def number(record: Any) -> Decimal:
    if type(record) is not Decimal:
        raise Refusal(f"expected a number, not {shown(record)}")
    return record


def index(record: Any, count: int) -> int:
    if not 0 <= number(record) < count or record != int(record):
        raise Refusal(f"expected a whole number from 0 to {count - 1}, not {shown(record)}")
    return int(record)


def sign(record: Any) -> int:
    if number(record) not in (1, -1):
        raise Refusal(f"expected 1 or -1, not {shown(record)}")
    return int(record)


def monomial(record: Any, program: ExactProgram) -> Monomial:
    """Such as "0^2*5", for the square of the first symbol times the sixth. "" is 1."""
    if type(record) is not str or len(record) > 17 * MAX_FACTORS:
        raise Refusal(f"expected a monomial, not {shown(record)}")
    factors = _factors(record)
    if factors and factors[-1][0] >= program.size:
        raise Refusal(f"there is no symbol {factors[-1][0]}")
    return factors


@lru_cache(2**14)
def _factors(text: str) -> Monomial:
    found = [_FACTOR.fullmatch(part) for part in text.split("*")] if text else []
    factors = {int(match[1]): int(match[2] or 1) for match in found if match}
    if not len(found) == len(factors) <= MAX_FACTORS:
        raise Refusal(f"expected a monomial, not {shown(text)}")
    return tuple(sorted(factors.items()))


def terms(record: Any, program: ExactProgram) -> Terms:
    if type(record) is not dict:
        raise Refusal(f"expected a polynomial, not {shown(record)}")
    return {monomial(text, program): number(value) for text, value in record.items()}


def shown(record: Any) -> str:
    if isinstance(record, list | dict):
        return f"{'a list' if isinstance(record, list) else 'an object'} of {len(record)}"
    return (repr(record) if isinstance(record, str) else str(record))[:80]
