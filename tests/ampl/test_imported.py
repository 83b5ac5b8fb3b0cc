"""Imported functions, from a library that is compiled here."""

import shutil
import subprocess

import numpy as np
import pyomo.environ as pyo
import pytest
from nl_writer import encoded

import casppd.pyomo  # noqa: F401
from casppd.ampl.analysis import Analyses
from casppd.ampl.imported import bind_functions
from casppd.ampl.reading import read_nl
from casppd.call.options.reading import read_options
from casppd.cli import main
from casppd.engine.linearisation import derivatives_at

# power(x, "kind", y, z) is x y^2 z^3, and has no value for a negative x. It asks for memory, and formats its error.
SOURCE = """
#include <math.h>
#include <stddef.h>
#include <string.h>
typedef struct Exports Exports;
typedef struct {
    int n, nr, *at; double *ra; const char **sa; double *derivs, *hes; char *dig; void *info; Exports *exports;
    void *f, *tva; char *error; void *memory;
} Call;
struct Exports {
    void *err; void (*add)(const char *, double (*)(Call *), int, int, void *, Exports *); long date;
    void *fprintf, *printf; int (*sprintf)(char *, const char *, ...); void *unused[7]; void *(*memory)(void *, size_t);
};
static double power(Call *c) {
    double x = c->ra[0], y = c->ra[1], z = c->ra[2], *d = c->derivs, *h = c->hes;
    if (x < 0 || c->at[1] != -1 || c->at[2] != 1 || strcmp(c->sa[0], "a kind: #1")) {
        c->error = c->exports->memory(c->memory, 99);
        c->exports->sprintf(c->error, "no value at %g", x);
        return 0;
    }
    if (d) { d[0] = y*y*z*z*z; d[1] = 2*x*y*z*z*z; d[2] = 3*x*y*y*z*z; }
    if (h) { h[0] = 0; h[1] = 2*y*z*z*z; h[2] = 2*x*z*z*z; h[3] = 3*y*y*z*z; h[4] = 6*x*y*z*z; h[5] = 6*x*y*y*z; }
    return x*y*y*z*z*z;
}
static double constant(Call *c) { return *(double *)c->info; }
static double seven = 7;
void funcadd_ASL(Exports *e) { e->add("power", power, 1, -3, 0, e); e->add("seven", constant, 0, 0, &seven, e); }
"""
KIND = "a kind: #1"


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    if not shutil.which("gcc"):
        pytest.skip("needs a C compiler")
    path = tmp_path_factory.mktemp("a folder") / "functions.so"
    subprocess.run(["gcc", "-shared", "-fPIC", "-xc", "-", "-o", path], input=SOURCE, text=True, check=True)
    return str(path)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("AMPLFUNC", raising=False)
    monkeypatch.setenv("PYOMO_AMPLFUNC", "")


def model_with(power, copies=3):
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(copies + 2), initialize=1.0, bounds=(0.1, 9))
    if isinstance(power, str):
        power = model.power = pyo.ExternalFunction(library=power, function="power")
    model.rows = pyo.ConstraintList()
    for k in range(copies):
        model.rows.add(power(x[k], KIND, pyo.sin(x[k + 1]), power(x[k + 2], KIND, x[k], 1.1)) == 0.5 + 0.1 * k)
    model.cost = pyo.Objective(expr=sum((each - 1) ** 2 for each in x.values()) + power(x[0], KIND, x[1], x[0]))
    return model


def written_out(x, kind, y, z):
    return x * y**2 * z**3


@pytest.mark.parametrize("are_kept", [False, True])
def test_derivatives_are_those_of_the_function_written_out(library, are_kept, tmp_path):
    found = []
    for power in (library, written_out):
        model_with(power).write("model.nl")
        model = read_nl(tmp_path / "model.nl")
        with Analyses(are_kept).of(model, bind_functions(model.calls, library), read_options({})) as (caller, p):
            found.append(derivatives_at(caller.engine.functions, np.linspace(0.5, 1.3, 5), p, np.array([1.0, -2, 3])))
    np.testing.assert_allclose(*(each.gradient for each in found))
    np.testing.assert_allclose(*(each.jacobian.toarray() for each in found))
    np.testing.assert_allclose(*(each.hessian.toarray() for each in found))


@pytest.mark.parametrize("name", ["casppd", "casppd_v2"])
def test_pyomo_solves_with_it(library, name):
    models = model_with(library), model_with(written_out)
    for model in models:
        assert pyo.check_optimal_termination(pyo.SolverFactory(name).solve(model))
    assert models[0].x.get_values() == pytest.approx(models[1].x.get_values(), rel=1e-6)


def run(lines, form="text"):
    with open("model.nl", "wb") as file:
        file.write(encoded((1, 0, 1), [*lines, ("b",), ("3",)], form))
    return main(["model", "-AMPL"])


def seven_squared(name="seven", arguments=()):
    """(x - seven())^2"""
    call = [("f", 0, len(arguments)), *arguments]
    return [("F", 0, 1, -1, name), ("O", 0, 0), ("o", 5), ("o", 1), ("v", 0), *call, ("n", 2.0)]


@pytest.mark.parametrize("form", ["text", "<"])
def test_a_function_without_arguments(library, form, tmp_path, monkeypatch):
    monkeypatch.setenv("AMPLFUNC", f"missing.so\n{library}")
    assert run(seven_squared(), form) == 0
    assert float((tmp_path / "model.sol").read_text().partition("objno")[0].split()[-1]) == pytest.approx(7)


def test_an_error_of_the_function_is_no_value(library, tmp_path, monkeypatch):
    monkeypatch.setenv("AMPLFUNC", library)
    assert run(seven_squared("power", [("n", -1.0), ("h", KIND), ("v", 0), ("n", 1.0)]), "<") == 0
    text = (tmp_path / "model.sol").read_text()
    assert "objno 0 550" in text and "power reported: no value at -1" in text


@pytest.mark.parametrize(
    ("variable", "lines", "cause"),
    [
        ("", seven_squared(), "imported functions seven. Set AMPLFUNC"),
        ("missing.so", seven_squared(), "missing.so cannot be loaded"),
        (None, seven_squared("eight"), "imported functions eight. AMPLFUNC names"),
        ("", seven_squared("functions.so"), "imported functions functions.so. Set AMPLFUNC"),
        (None, seven_squared("seven", [("v", 0)]), "1 arguments to its imported function seven, which takes 0"),
        (None, seven_squared()[1:], "function 0 has not been declared"),
        (None, [("O", 0, 0), ("o", 16), ("h1:a",)], "only as an argument"),
    ],
)
def test_what_is_missing_is_named(library, variable, lines, cause, monkeypatch, capsys):
    shutil.copy(library, "functions.so")
    shutil.copy(library, "amplfunc.dll")
    monkeypatch.setenv("AMPLFUNC", library if variable is None else variable)
    assert run(lines) == 2 and cause in capsys.readouterr().err
