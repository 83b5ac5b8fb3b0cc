"""Small .nl files, in text or binary. A line is a tuple of a letter, integers, floats and names."""

import struct


def expression(tree):
    """A tree is a number, "v3", or (operator, *operands)."""
    if isinstance(tree, str):
        return [("v", int(tree[1:]))]
    if not isinstance(tree, tuple):
        return [("n", float(tree))]
    code, *operands = tree
    count = [("", len(operands) // (2 if code == 64 else 1))] * (code in (11, 12, 54, 59, 64, 70, 71))
    return [("o", code), *count, *(line for each in operands for line in expression(each))]


def encoded(sizes, lines, form="text", defined=0):
    """`sizes` are the numbers of variables, constraints and objectives; `form` is "text", "<" or ">"."""
    n, m, objectives = sizes
    entries = [sum(line[2] for line in lines if line[0] == letter) for letter in "JG"]
    arithmetic = {"text": 0, "<": 1, ">": 2}[form]
    header = [
        f"{n} {m} {objectives} 0 0",
        f"{m} {objectives}",
        "0 0",
        f"{n} {n} {n}",
        f"0 0 {arithmetic} 1",
        "0 0 0 0 0",
    ]
    header += ["{} {}".format(*entries), "0 0", f"{defined} 0 0 0 0"]
    start = "\n ".join([f"{'g' if form == 'text' else 'b'}3 1 1 0", *header]).encode() + b"\n"
    if form == "text":
        return (
            start + "".join(f"{key}{' ' * key.isdigit()}{' '.join(map(str, rest))}\n" for key, *rest in lines).encode()
        )

    def packed(value):
        if isinstance(value, str):
            return packed(len(value)) + value.encode()
        return struct.pack(form + ("d" if isinstance(value, float) else "i"), value)

    return start + b"".join(key.encode() + b"".join(map(packed, rest)) for key, *rest in lines)


def objective_only(tree, n, form="text"):
    return encoded((n, 0, 1), [("O", 0, 0), *expression(tree), ("b",), *[("3",)] * n], form)


def with_everything(form):
    """min (x - 3)^2 + 0.1 y  s.t.  1 <= d + y <= 5,  d = x^2 + 2 y,  x <= 10,  y >= 0.25;  so x^2 = 4.25."""
    lines = [("S", 4, 1, "scaling_factor"), ("", 0, 8.0), ("S", 1, 1, "priority"), ("", 0, 7)]
    lines += [("V", 2, 1, 0), ("", 1, 2.0), *expression((5, "v0", 2)), ("C", 0), *expression("v2")]
    lines += [("O", 0, 0), *expression((5, (1, "v0", 3), 2)), ("d", 1), ("", 0, -0.5), ("x", 1), ("", 0, 1.5)]
    lines += [("r",), ("0", 1.0, 5.0), ("b",), ("1", 10.0), ("2", 0.25), ("k", 1), ("", 1)]
    lines += [("J", 0, 2), ("", 0, 0.0), ("", 1, 1.0), ("G", 0, 2), ("", 0, 0.0), ("", 1, 0.1)]
    return encoded((2, 1, 1), lines, form, defined=1)
