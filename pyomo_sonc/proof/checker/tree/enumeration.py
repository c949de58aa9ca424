"""The greatest value of a polynomial in binary variables, by dynamic programming."""

from __future__ import annotations

import math
from collections import defaultdict
from operator import add

from pyomo_sonc.proof.checker.intervals import ZERO
from pyomo_sonc.proof.checker.model import Refusal
from pyomo_sonc.proof.checker.tree.program import Terms
from pyomo_sonc.proof.checker.tree.region import NodeRanges

MAX_WIDTH = 20  # a table of this many variables takes 50 MB
MAX_ENTRIES = 2**26  # of all the tables of one step, which then takes half a minute
_DIGITS = 17  # of the largest coefficient. The others are rounded up in the same place


def enumerated(region: NodeRanges, terms: Terms, order: list[int]) -> Terms:
    """The terms, with those in these variables alone replaced by their greatest sum."""
    if not region.program.binaries.issuperset(order):
        raise Refusal("only binary variables can be enumerated")
    fixed = {symbol for symbol in order if region.of(symbol).low == region.of(symbol).high}
    place = {s: k for k, s in enumerate(s for s in dict.fromkeys(order) if s not in fixed)}
    own = {m: c for m, c in terms.items() if m and all(s in place or s in fixed for s, _ in m)}
    rest = {m: c for m, c in terms.items() if m not in own}
    places = _DIGITS - max((c.adjusted() for c in own.values()), default=0)
    best = 0
    # Each term goes to its first variable, as a mask of the places of the others after that one.
    buckets: list[dict[int, int]] = [defaultdict(int) for _ in place]
    for monomial, coefficient in own.items():
        value = math.ceil(coefficient.scaleb(places))
        if all(region.of(symbol).high for symbol, _ in monomial):
            spots = sorted(place[symbol] for symbol, _ in monomial if symbol in place)
            if not spots:
                best += value
            elif spots[-1] - spots[0] > MAX_WIDTH:
                raise Refusal(f"a term's variables are more than {MAX_WIDTH} apart in the order")
            else:
                buckets[spots[0]][sum(1 << spot - spots[0] - 1 for spot in spots[1:])] += value
    widths = [0]
    for bucket in buckets:
        widths.append(max(widths[-1] - 1, max(bucket, default=0).bit_length()))
    if sum(2**width for width in widths) > MAX_ENTRIES:
        raise Refusal(f"its tables pass the limit of {MAX_ENTRIES} entries")
    table = [best]  # for each value of the next variables, the best over the earlier ones
    for bucket, width in zip(buckets, widths[1:], strict=True):
        region.program.watch()
        table *= 2 ** (width + 1) // len(table)
        with_it = map(add, table[1::2], _values(bucket, width))
        table = [a if a > b else b for a, b in zip(table[::2], with_it, strict=True)]
    rest[()] = rest.get((), ZERO) + (ZERO + max(table)).scaleb(-places)
    return rest


def _values(terms: dict[int, int], width: int) -> list[int]:
    """The polynomial's value at each point, in the order of their masks."""
    if not any(terms):
        return [terms.get(0, 0)] * 2**width
    last = 1 << width - 1
    without = _values({mask: c for mask, c in terms.items() if mask < last}, width - 1)
    more = {mask - last: c for mask, c in terms.items() if mask >= last}
    return without + (list(map(add, without, _values(more, width - 1))) if more else without)
