"""The .nl reader against closed forms, and against damage."""

import math
import random
import re

import casadi as ca
import numpy as np
import pytest
from nl_writer import encoded, expression, objective_only, with_everything

from casppd.ampl.reading import as_expressions, read_nl
from casppd.ampl.scanner import UnreadableModel
from casppd.derivatives.scalar.operations import NEG

FORMS = ["text", "<", ">"]
X, Y = 0.3, -1.7
TEXT = with_everything("text").decode()
SMOOTH = {
    13: math.floor, 14: math.ceil, 15: abs, 37: math.tanh, 38: math.tan, 39: math.sqrt, 40: math.sinh, 41: math.sin,
    42: math.log10, 43: math.log, 44: math.exp, 45: math.cosh, 46: math.cos, 47: math.atanh, 49: math.atan,
    50: math.asinh, 51: math.asin, 53: math.acos,
}  # fmt: skip
VALUES = {(code, "v0"): function(X) for code, function in SMOOTH.items()} | {
    (0, "v0", "v1"): X + Y, (1, "v0", "v1"): X - Y, (2, "v0", "v1"): X * Y, (3, "v0", "v1"): X / Y,
    (5, "v0", "v1"): X**Y, (5, "v1", 3): Y**3, (5, "v1", 2): Y**2, (5, "v1", 1): Y, (5, 2, "v0"): 2**X,
    (6, "v0", "v1"): 2, (6, "v1", "v0"): 0, (11, "v0", "v1", 1): Y, (12, "v1", "v0", 0): X, (16, "v1"): -Y,
    (48, "v0", "v1"): math.atan2(X, Y), (52, (16, "v1")): math.acosh(-Y), (54, "v0", "v1", 4): 2.6,
    (55, "v1", "v0"): -5, (56, (2, "v1", 1234), 2): -2100, (56, (2, "v1", 0), 2): 0, (57, "v1", 0): -2,
    (58, "v1", 0): -1, (4, "v1", "v0"): -0.2,
    (57, (3, "v0", 7), 2): 0.04, (35, (29, "v0", "v1"), 5, (43, "v1")): 5, (35, (23, "v0", "v1"), (43, "v1"), 6): 6,
    (59, (22, "v1", 0), (28, "v0", X), (24, "v0", 1), (30, "v0", 1)): 3, (20, 0, "v0"): 1, (21, "v0", (34, "v1")): 0,
    (70, "v0", "v1", 0): 0, (71, 0, 0, "v1"): 1, (72, "v0", 0, 1): 0, (73, "v0", "v1"): 1,
    (64, -2, -1, 3, 0.1, 5, "v0"): 0.3 + 1.0, (64, -2, -1, 3, 0.1, 5, "v1"): -3 + 1.4,
    (79, "v1"): 1 / (1 + math.exp(-Y)), (80, "v1", 1.5): -((-Y) ** 1.5), (13, (42, 1000)): 3,
    (13, (42, (12, 1000, "v0"))): 3, (24, (42, (12, 1e15, "v0")), 15): 1,
    **{(code, 1, (59, 1, 1)): right for code, right in {62: 1, 63: 0, 66: 0, 67: 0, 68: 1, 69: 1}.items()},
    **{(code, 3, (59, 1, 1)): right for code, right in {62: 0, 63: 1, 67: 1}.items()}, (68, 2, (59, 1, 1)): 0,
}  # fmt: skip


@pytest.fixture
def read(tmp_path):
    def from_bytes(content, **options):
        (tmp_path / "model.nl").write_bytes(content)
        return read_nl(tmp_path / "model.nl", **options)

    return from_bytes


def values_at(model, x):
    return np.concatenate([each.full().ravel() for each in as_expressions(model.graph).function()(x, ca.DM(0, 1))])


@pytest.mark.parametrize("form", FORMS)
def test_every_operator(read, form):
    found = {tree: values_at(read(objective_only(tree, 2, form)), [X, Y])[0] for tree in VALUES}
    assert found == pytest.approx(VALUES)


@pytest.mark.parametrize("form", FORMS)
def test_every_segment(read, form):
    assert read(with_everything(form).replace(b"k", b"K")).header == read(with_everything(form)).header
    model = read(with_everything(form))
    np.testing.assert_allclose(values_at(model, [2, 5]), [1.5, 19])
    expected = {"x0": [1.5, 0], "lbx": [-np.inf, 0.25], "ubx": [10, np.inf], "lbg": [1], "ubg": [5]}
    assert {name: each.tolist() for name, each in model.arguments.items()} == expected
    assert model.duals.tolist() == [-0.5] and model.suffixes[0, "scaling_factor"].tolist() == [8, 0]


@pytest.mark.parametrize("form", FORMS)
def test_numbers_are_exact(read, form):
    generator = random.Random(0)
    numbers = [round(generator.uniform(-1e4, 1e4), generator.randrange(16)) for _ in range(300)]
    numbers += [5e-324, -2.5e-310, 1.7976931348623157e308, 0.0, 1e22, math.inf, 0.1 + 0.2]
    lines = [("b",), *[("4", each) for each in numbers]]
    assert read(encoded((len(numbers), 0, 0), lines, form)).arguments["lbx"].tolist() == numbers


def test_a_deep_expression_needs_no_recursion(read):
    lines = [("O", 0, 0), *[("o", 16)] * 100_001, *expression("v0"), ("b",), ("3",)]
    assert np.count_nonzero(read(encoded((1, 0, 1), lines)).graph.op == NEG) == 100_001


@pytest.mark.parametrize(
    "content",
    [
        TEXT.replace("\n", "\t# comment \r\n").encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.replace("\n", " \n\n ").encode(),
        TEXT.replace("\n", "\r").strip().encode(),
        TEXT.replace("n2.0", "s2").replace("n3.0", "l3").encode(),
    ],
)
def test_text_as_others_save_it(read, content):
    np.testing.assert_allclose(values_at(read(content), [2, 5]), [1.5, 19])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (TEXT, "", "empty"),
        (TEXT, TEXT[:30], "header is truncated"),
        (" 2 1 1 0 0", " 99999999999999 1 1 0 0", "line 2 announces"),
        (" 2 1 1 0 0", " 2 1 1 0 0 1", r"logical constraints.*g\[1\]"),
        ("0 1.0 5.0", "5 1 2", r"g\[0\] is a complementarity"),
        ("o1\n", "o74\n", r"line 24 \('o74'\).*alldiff"),
        ("0 1.5", "0 1,5", r"line 31 \('0 1,5'\): expected a number"),
        ("0 1.5", "0 nan", "expected a number"),
        ("0 1.5", "2 1.5", "from 0 to 1, not 2"),
        ("0 1.5", "0 1.5 2", "end of the line"),
        ("o5\nv0", "o5\nv2", "defined before"),
        ("G0 2\n0 0.0\n1 0.1\n", "", "truncated at line 42.*0 gradient entries"),
        ("O0 0", "C0\nn1\nO0 0", "twice"),
    ],
)
def test_a_refusal_names_its_cause(read, old, new, cause):
    with pytest.raises(UnreadableModel, match=cause):
        read(TEXT.replace(old, new).encode())


@pytest.mark.parametrize("form", FORMS)
def test_every_truncation_is_refused(read, form):
    content = with_everything(form)
    for size in range(len(content)):
        with pytest.raises(UnreadableModel):
            read(content[:size], needs_line_end=True)


def mutated(content, generator):
    for _ in range(generator.randint(1, 3)):
        at, size = generator.randrange(len(content)), generator.randint(0, 4)
        words = [generator.randbytes(size), b"-1", b"9" * generator.randint(1, 20), b"\xff\xff\xff\x7f", b"\no54\n3"]
        content = (
            content[:at] + generator.choice([*words, content[generator.randrange(at + 1) : at]]) + content[at + size :]
        )
    return content


@pytest.mark.parametrize("form", FORMS)
def test_a_mutation_is_refused_with_its_place_or_gives_a_sound_graph(read, form, seed=0, count=1000):
    generator, originals = random.Random(seed), [with_everything(form), objective_only((54, *VALUES), 2, form)]
    for _ in range(count):
        try:
            graph = read(mutated(generator.choice(originals), generator)).graph
        except UnreadableModel as error:
            assert re.search("line|byte|imported|logical", str(error))
        else:
            assert (np.maximum(graph.a, graph.b) <= np.arange(len(graph.op))).all() and max(graph.outputs) < len(
                graph.op
            )
