"""Read a certificate from a file that may hold anything."""

from __future__ import annotations

import json
import re
from fractions import Fraction
from os import PathLike
from typing import Any, TypeVar

from pyomo_sonc.proof.checker.claims import (
    FORMAT,
    STREAMED_VERSION,
    VERSIONS,
    CertifiedCircuit,
    Claims,
    CoverTerm,
    RowProduct,
)
from pyomo_sonc.proof.checker.model import Powers, Refusal, Sides

MAX_BYTES = 32 * 2**20  # room for some 50,000 circuits
MAX_DIGITS = 4000  # Python refuses to read an integer of more than 4,300
MAX_POWER = 10**9  # thirty squarings

_RATIONAL = re.compile(rf"-?[0-9]{{1,{MAX_DIGITS}}}(/[1-9][0-9]{{0,{MAX_DIGITS - 1}}})?")
_KINDS = {dict: "an object", list: "a list", str: "a string", int: "an integer"}
_T = TypeVar("_T")


def read_certificate(path: str | PathLike[str]) -> Claims:
    with open(path, "rb") as stream:
        content = stream.read(MAX_BYTES + 1)
    try:
        return parse_certificate(content)
    except Refusal as error:
        raise Refusal(f"{path}: {error}") from None


def parse_certificate(content: bytes) -> Claims:
    if len(content) > MAX_BYTES:
        raise Refusal(f"the certificate passes the limit of {MAX_BYTES >> 20} MiB")
    try:
        record = json.loads(content, object_pairs_hook=_object, parse_int=_short_integer)
    except (ValueError, RecursionError) as error:
        raise Refusal(f"not a certificate in JSON: {error}") from None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise Refusal(f"not a certificate: its format is not {FORMAT!r}")
    if (version := _field(record, "version", int)) not in VERSIONS:
        if version == STREAMED_VERSION:
            raise Refusal(f"version {version} is read line by line, and its lines were changed")
        raise Refusal(f"this release reads versions 1 to {STREAMED_VERSION}, not version {version}")
    return _certificate(record, version)


def _certificate(record: dict[str, Any], version: int) -> Claims:
    if (sense := _field(record, "sense", str)) not in ("minimize", "maximize"):
        raise Refusal("'sense' is neither 'minimize' nor 'maximize'")
    circuits = []
    for number, circuit in enumerate(_field(record, "circuits", list), 1):
        try:
            circuits.append(_circuit(circuit, version))
        except Refusal as error:
            raise Refusal(f"circuit {number}: {error}") from None
    return Claims(
        method=_field(record, "method", str),
        maximize=sense == "maximize",
        bound=_rational(record.get("bound"), "'bound'"),
        substitutions=tuple(
            (_field(step, "variable", str), _field(step, "constraint", str))
            for step in _field(record, "substitutions", list)
        ),
        box={name: _sides(sides, name) for name, sides in _field(record, "box", dict).items()},
        multipliers={
            name: _rational(value, f"the multiplier of {name[:80]!r}")
            for name, value in _field(record, "multipliers", dict).items()
        },
        circuits=tuple(circuits),
        products=tuple(
            RowProduct(
                _field(row, "constraint", str),
                _rational(row.get("multiplier"), "a product's 'multiplier'"),
                _powers(_field(row, "factor", dict), version),
            )
            for row in (_field(record, "products", list) if version > 1 else ())
        ),
        version=version,
    )


def _circuit(record: Any, version: int) -> CertifiedCircuit:
    cover = tuple(
        CoverTerm(
            _powers(_field(term, "monomial", dict), version),
            _rational(term.get("coefficient"), "a cover's 'coefficient'"),
            _rational(term.get("weight"), "a cover's 'weight'"),
        )
        for term in _field(record, "cover", list)
    )
    coefficient = _rational(record.get("coefficient"), "'coefficient'")
    return CertifiedCircuit(_powers(_field(record, "target", dict), version), coefficient, cover)


def _powers(record: dict[str, Any], version: int) -> Powers:
    powers = []
    for name, power in sorted(record.items()):
        what = f"the power of {name[:80]!r}"
        if version == 1 and (type(power) is not int or not 1 <= power <= MAX_POWER):
            raise Refusal(f"{what} is not from 1 to {MAX_POWER}")
        value = power if version == 1 else _rational(power, what)
        if not 0 < abs(value) <= MAX_POWER:
            raise Refusal(f"{what} is 0, or passes {MAX_POWER} in size")
        powers.append((name, value))
    return tuple(powers)


def _sides(record: Any, name: str) -> Sides:
    what = f"the range of {name[:80]!r}"
    if not isinstance(record, list) or len(record) != 2:
        raise Refusal(f"{what} is not a list of two")
    lower, upper = (None if side is None else _rational(side, what) for side in record)
    return lower, upper


def _rational(text: Any, what: str) -> Fraction:
    if not isinstance(text, str) or not _RATIONAL.fullmatch(text):
        raise Refusal(f'{what} is not a string "p" or "p/q" of at most {MAX_DIGITS} digits')
    return Fraction(text)


def _field(record: Any, key: str, kind: type[_T]) -> _T:
    value = record.get(key) if isinstance(record, dict) else None
    if type(value) is not kind:
        raise Refusal(f"{key!r} is missing or is not {_KINDS[kind]}")
    return value


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        raise ValueError("an object repeats a key")
    return record


def _short_integer(text: str) -> int:
    if len(text) > 20:
        raise ValueError("an integer has more than 20 digits")
    return int(text)
