"""A small writer of .nl files, in the text and the binary form."""

import struct

_KINDS = {int: "i", float: "d"}


def expression(prefix):
    """The records of an expression such as "o54 3 v0 n1.5 v1"."""
    kinds = {"n": float, "v": int, "o": int, "l": int}
    return [(w[0], kinds[w[0]](w[1:])) if w[0] in kinds else ("", int(w)) for w in prefix.split()]


def header(variables, rows=0, objectives=1, logical=0, defined=0, integers=0, entries=(0, 0)):
    """Every variable counts as nonlinear in both, and the last ones are integers."""
    return [
        f"3 1 1 0\t# a problem\n {variables} {rows} {objectives} 0 0 {logical}\n 0 0\n 0 0",
        f" {variables} {variables} {variables}\n 0 0 {{}} 1\n 0 0 {integers} 0 0",
        f" {entries[0]} {entries[1]}\n 0 0\n {defined} 0 0 0 0\n",
    ]


def encoded(head, records, form="g", order="<"):
    """A record is a letter, which may be empty, and its fields."""
    start = form + "\n".join(head).format(0 if form == "g" else "<>".index(order) + 1)
    if form == "g":
        lines = (letter + " ".join(map(str, fields)) + "\n" for letter, *fields in records)
        return (start + "".join(lines)).encode()
    data = start.encode()
    for letter, *fields in records:
        data += letter.encode()
        for field in fields:
            if isinstance(field, str):
                data += struct.pack(f"{order}i", len(field)) + field.encode()
            else:
                is_short = letter == "s" or (letter == "o" and form == "z")
                data += struct.pack(order + ("h" if is_short else _KINDS[type(field)]), field)
    return data


def small(cost, bounds, logical=(), integers=0, more=()):
    """A file that minimises an expression under logical constraints."""
    records = [*more, ("O", 0, 0), *expression(cost), ("b",)]
    records += [("0", float(low), float(high)) for low, high in bounds]
    for number, prefix in enumerate(logical):
        records += [("L", number), *expression(prefix)]
    return encoded(header(len(bounds), logical=len(logical), integers=integers), records)
