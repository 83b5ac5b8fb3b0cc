"""Every public member of CasADi's solver, Opti, OptiAdvanced and OptiSol, beside Ipopt."""

import copy
import warnings

import casadi as ca
import numpy as np
import pytest
from helpers import QUIET_IPOPT

import casppd

x, p = ca.MX.sym("x", 2), ca.MX.sym("p")
NLP = {"x": x, "p": p, "f": ca.sumsqr(x - p) + x[0] ** 4, "g": x[0] * x[1]}
ARGUMENTS = {"x0": 1, "p": 1, "lbg": 2}

INPUTS, OUTPUTS = (list(map(ca.DM.ones, sizes)) for sizes in ([2, 1, 2, 2, 1, 1, 2, 1], [2, 1, 1, 2, 1, 1]))

# The arguments to try; a member that is not listed takes none.
CALLS = {
    "assert_size_in": (0, 2, 1), "assert_size_out": (0, 2, 1), "assert_sparsity_out": (0, ca.Sparsity.dense(2)),
    "call": (ARGUMENTS,), "change_option": ("verbose", False), "convert_in": (ARGUMENTS,), "convert_out": ({},),
    "export_code": ("matlab",), "factory": ("f", ["p"], ["f"]), "find_function": ("nlp_f",), "fold": (2,),
    "forward": (1,), "generate": ("solver.c",), "generate_dependencies": ("nlp.c",), "has_function": ("nlp_jac_g",),
    "generate_in": ("in.txt", INPUTS), "generate_out": ("out.txt", OUTPUTS), "has_in": ("p",),
    "has_option": ("expand",), "has_out": ("f",), "index_in": ("p",), "index_out": ("g",), "map": (2,),
    "mapaccum": (2,), "mapsum": ([ca.MX(1)] * 8,), "nz_from_in": (INPUTS,), "nz_from_out": (OUTPUTS,),
    "nz_to_in": ([0] * 12,), "nz_to_out": ([0] * 8,), "print_option": ("expand",), "reverse": (1,),
    "save": ("solver.casadi",), "slice": ("part", [1], [0]), "sparsity_jac": (1, 0), "which_depends": ("p", ["x"], 1),
    "wrap_as_needed": ({},),
    **dict.fromkeys(("default_in", "max_in", "min_in", "nominal_in", "nominal_out", "size1_in", "size1_out"), (0,)),
    **dict.fromkeys(("size2_in", "size2_out", "size_in", "size_out", "sparsity_in", "sparsity_out"), (0,)),
}  # fmt: skip
# These describe how a function is made inside, and need only answer.
INTERNAL = {
    "cache", "checkout", "class_name", "debug_repr", "find_functions", "has_spfwd", "has_sprev", "info", "str", "repr",
    "sz_arg", "sz_iw", "sz_res", "sz_w", "this", "buffer", "uses_output", "instance_number", "type_name", "stats",
    "solver_dirty", "solver_dirty_", "jac_sparsity", "sparsity_jac", "which_depends", "describe", "x_describe",
    "g_describe", "solved_", "problem_dirty_", "export_graph",
}  # fmt: skip

# These work with Ipopt, and with casppd raise an error that says what to do instead.
REFUSED = {
    "change_option", "generate", "print_option", "save", "serialize", "g_index_reduce_g", "g_index_reduce_x",
    "g_index_unreduce_g",
}  # fmt: skip


def assert_same(ours, theirs):
    if isinstance(theirs, ca.Function):
        assert list(map(ours.size_out, range(ours.n_out()))) == list(map(theirs.size_out, range(theirs.n_out())))
    elif isinstance(theirs, dict):
        assert_same([ours[key] for key in theirs], list(theirs.values()))
    elif isinstance(theirs, list | tuple):
        for own, other in zip(ours, theirs, strict=True):
            assert_same(own, other)
    elif isinstance(theirs, ca.MX | ca.SX | ca.Sparsity):
        assert ours.shape == theirs.shape
    elif isinstance(theirs, ca.DM | np.ndarray | float):
        np.testing.assert_allclose(np.array(ours), np.array(theirs), atol=1e-6)
    elif isinstance(theirs, ca.Opti | ca.OptiSol):
        assert ours.stats()["success"] == theirs.stats()["success"]
    elif not type(theirs).__module__.startswith("casadi"):
        assert ours == theirs


def use(owner, name, arguments):
    member = getattr(owner, name)
    return member(*arguments) if callable(member) and not isinstance(member, ca.Function | ca.MX) else member


def compare(name, ours, theirs):
    """Each is an owner and its arguments."""
    try:
        expected = use(theirs[0], name, theirs[1])
    except (RuntimeError, NotImplementedError, TypeError, AttributeError):
        assert hasattr(type(ours[0]), name) or hasattr(ours[0], name)  # it does nothing with Ipopt either
        return
    try:
        found = use(ours[0], name, ours[1])
    except RuntimeError as error:
        assert name in REFUSED and "casppd" in str(error)
        return
    assert name not in REFUSED
    if name not in INTERNAL:
        assert_same(found, expected)


def public(kind):
    return [name for name in dir(kind) if not name.startswith("_")]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "casppd ignores")
        yield


@pytest.mark.parametrize("name", public(ca.Function))
def test_member_of_a_solver(name):
    with casppd.redirect():
        ours = ca.nlpsol("S", "ipopt", NLP, QUIET_IPOPT)
    theirs = ca.nlpsol("S", "ipopt", NLP, QUIET_IPOPT)
    for solver in (ours, theirs):
        solver(**ARGUMENTS)
    compare(name, *((solver, CALLS.get(name, ())) for solver in (ours, theirs)))


def solved(kind, solver):
    """An Opti, its solution, and the arguments to try."""
    opti = kind()
    y, q = opti.variable(2), opti.parameter()
    row = y[0] * y[1] >= 2
    opti.minimize(ca.sumsqr(y - q))
    opti.subject_to(row)
    opti.set_value(q, 1)
    opti.set_initial(y, 1)
    opti.solver(solver, QUIET_IPOPT)
    solution = opti.solve()
    calls = {
        "value": (y,), "dual": (row,), "minimize": (y[0],), "set_initial": (y, 2), "set_value": (q, 2),
        "set_linear_scale": (y, 2), "set_domain": (y, "real"), "solver": (solver, QUIET_IPOPT), "bounded": (0, y, 1),
        "to_function": ("f", [q], [y]), "update_user_dict": (y, {}), "user_dict": (y,), "is_parametric": (q,),
        "canon_expr": (row,), "get_meta": (y,), "get_meta_con": (row,), "assert_active_symbol": (y,), "describe": (y,),
        "active_symvar": (ca.OPTI_VAR,), "active_values": (ca.OPTI_PAR,), "solve_actual": (ARGUMENTS,),
        "scale_helper": (ca.Function("nlp_f", [opti.x, opti.p], [opti.f], ["x", "p"], ["f"]),),
        **dict.fromkeys(("x_lookup", "g_lookup", "x_describe", "g_describe"), (0,)),
        **dict.fromkeys(("g_index_reduce_g", "g_index_reduce_x", "g_index_unreduce_g"), (0,)),
    }  # fmt: skip
    return opti, solution, calls


VIEWS = {
    "Opti": (ca.Opti, lambda opti, solution: opti),
    "debug": (ca.OptiAdvanced, lambda opti, solution: opti.debug),
    "advanced": (ca.OptiAdvanced, lambda opti, solution: opti.advanced),
    "OptiSol": (ca.OptiSol, lambda opti, solution: solution),
}


@pytest.mark.parametrize(
    ("view", "name"), [(view, name) for view, (kind, _) in VIEWS.items() for name in public(kind) if name != "thisown"]
)
def test_member_of_an_opti(view, name):
    both = solved(casppd.Opti, "ppd"), solved(ca.Opti, "ipopt")
    owners = [(VIEWS[view][1](opti, solution), calls.get(name, ())) for opti, solution, calls in both]
    if name == "user_dict":
        assert use(owners[0][0], name, owners[0][1]).keys() == use(owners[1][0], name, owners[1][1]).keys()
    else:
        compare(name, *owners)


DUPLICATES = [
    copy.copy,
    copy.deepcopy,
    lambda opti: opti.copy(),
    lambda opti: type(opti)(opti),
    lambda opti: opti.advanced,
]


@pytest.mark.parametrize("duplicate", DUPLICATES)
def test_copies_keep_the_choice_of_solver(duplicate):
    assert "factorisation_count" in duplicate(solved(casppd.Opti, "ppd")[0]).solve().stats()
    earlier = duplicate(solved(ca.Opti, "ipopt")[0])
    with casppd.redirect():
        assert "factorisation_count" in duplicate(solved(ca.Opti, "ipopt")[0]).solve().stats()
        earlier.solver("ipopt", QUIET_IPOPT)
        assert "factorisation_count" in earlier.solve().stats()
    assert "factorisation_count" not in duplicate(solved(ca.Opti, "ipopt")[0]).solve().stats()


def test_a_redirection_holds_just_after_casadi_has_made_an_opti():
    opti, plain = ca.Opti(), ca.Opti.solver
    for _ in range(10):
        for _ in range(3):
            assert opti.solver.__func__ is plain
            opti.copy()
        with casppd.redirect():
            assert opti.solver.__func__ is not plain
