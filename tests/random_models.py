"""Random models from the operations of MX and SX, and the points at which guesses really lie.

Every operation takes 3-by-3 matrices, dense or sparse. One with a kink gets either the variables themselves, so that
ties are exact for both evaluators, or a shifted operand, so that rounding decides none.
"""

import casadi as ca
import numpy as np

SIDE, SIZE = 3, 9
GRID = np.linspace(-2.3, 2.1, 7)


def inside(A):
    return 0.9 * ca.tanh(A)


def positive(A):
    return A**2 + 0.5


def regular(A):
    return inside(A) + 3 * np.eye(SIDE)[[1, 2, 0]]


def definite(A):
    return inside(A) @ inside(A).T + np.eye(SIDE)


def assigned(A, B):
    C = type(A)(A)
    C[1, :], C[[2, 0], 0] = B[:, 2].T, B[0, 1]
    return C


def assigned_twice(A, B):
    C = ca.densify(A)
    C.nz[[4, 1, 4]] = ca.densify(B).nz[:3]
    return C


def called(A, B, kind, options):
    a, b = kind.sym("a", A.sparsity()), kind.sym("b", SIDE)
    return ca.Function("callee", [a, b], [ca.sin(a) @ b, ca.tril(a * a)], options)(A, B[:, 0])


def table(kind, A, dimensions=1):
    values = np.sin(np.arange(len(GRID) ** dimensions) * 1.7)
    lookup = ca.interpolant("table", kind, [GRID] * dimensions, values)
    return lookup.map(SIDE)(ca.densify(2 * inside(A))[:dimensions, :])


def switched(A, B):
    a = ca.SX.sym("a", SIDE, SIDE)
    cases = [ca.Function(f"case{k}", [a], [each]) for k, each in enumerate((ca.sin(a), a @ a, ca.exp(-(a**2))))]
    return ca.Function.conditional("switch", cases[:2], cases[2])(A[0, 0] > 0.123, B)


SMOOTH = {
    **{
        name: lambda A, B, name=name: getattr(ca, name)(inside(A)) for name in ["tan", "asin", "acos", "atanh", "log1p"]
    },
    **{name: lambda A, B, name=name: getattr(ca, name)(A) for name in ["sin", "cos", "tanh", "atan", "asinh", "erf"]},
    **{name: lambda A, B, name=name: getattr(ca, name)(3 * ca.sin(A)) for name in ["exp", "expm1", "sinh", "cosh"]},
    **{name: lambda A, B, name=name: getattr(ca, name)(positive(A)) for name in ["log", "log10", "sqrt"]},
    "erfinv": lambda A, B: ca.erfinv(0.3 * inside(A)),  # further out CasADi's is only an approximation
    "acosh": lambda A, B: ca.acosh(1 + positive(A)),
    "arithmetic": lambda A, B: (2 * A - B) * -A + B / positive(A) + 1 / positive(B),
    "powers": lambda A, B: positive(A) ** inside(B) + A**3 + positive(B) ** -1.5 + 2 ** inside(A),
    "polar": lambda A, B: ca.atan2(A, positive(B)) + ca.hypot(positive(A), B),
    "products": lambda A, B: A @ B.T + ca.mac(A, B, A),
    "forms": lambda A, B: ca.vertcat(ca.dot(A, B), ca.bilin(A, B[:, 0], B[:, 1]), ca.trace(A), ca.sumsqr(B)),
    "rank1": lambda A, B: ca.rank1(A, B[0, 0], ca.densify(B[:, 1]), ca.densify(B[:, 2])),
    "cross": lambda A, B: ca.cross(A, B, 1) + ca.skew(A[:, 0]),
    "kron": lambda A, B: ca.kron(A[:2, :2], B[1:, :]),
    "sums": lambda A, B: ca.veccat(ca.sum1(A), ca.sum2(B), ca.cumsum(A[:, 0]), ca.diff(B), ca.repsum(A, 1, SIDE)),
    "einstein": lambda A, B: ca.einstein(
        *(ca.vec(ca.densify(M)) for M in (A, B)), [3, 3], [3, 3], [3, 3], [-1, -2], [-3, -2], [-3, -1]
    ),
    "polynomial": lambda A, B: ca.polyval(ca.densify(A[:, 0]), inside(B)),
    "lengths": lambda A, B: ca.vertcat(ca.norm_fro(positive(A)), ca.norm_2(positive(B[:, 0]))),
    "slices": lambda A, B: ca.veccat(A[::-1, 1], B[[2, 0, 0], 1:], A.T[0, :], ca.diag(B)),
    "splits": lambda A, B: ca.veccat(ca.horzsplit(A)[1], ca.vertsplit(B)[2], ca.diagsplit(ca.diagcat(A, B), SIDE)[1]),
    "repeats": lambda A, B: ca.repmat(A[:, 0], 1, SIDE) * ca.reshape(B, 1, SIZE)[:SIDE].T,
    "sparse": lambda A, B: ca.tril(A) * B + ca.project(B, ca.Sparsity.banded(SIDE, 1)),
    "diagonal": lambda A, B: ca.diag(A[:, 1]),
    "symmetric": lambda A, B: ca.triu2symm(ca.triu(A)),
    "assigned": assigned,
    "assigned twice": assigned_twice,
    "solve": lambda A, B: ca.solve(regular(A), ca.densify(B)),
    "definite solve": lambda A, B: ca.solve(definite(A), ca.densify(B[:, 0])),
    "triangular solve": lambda A, B: ca.solve(ca.tril(positive(A)), ca.densify(B)),
    "inverse": lambda A, B: ca.inv(regular(A)),
    "determinant": lambda A, B: ca.log(ca.det(definite(A))) + ca.det(regular(B)) / 27,
    "logsumexp": lambda A, B: ca.logsumexp(ca.densify(ca.vec(A))),
    "call": lambda A, B: ca.veccat(*called(A, B, ca.SX, {})),
    "kept call": lambda A, B: ca.veccat(*called(A, B, ca.SX, {"never_inline": True})),
}
SMOOTH_IN_MX = {
    "large determinant": lambda A, B: ca.log(ca.det(ca.blockcat(2 * definite(A), np.eye(3), np.eye(3), definite(B)))),
    "matrix call": lambda A, B: ca.veccat(*called(A, B, ca.MX, {})),
    "spline": lambda A, B: table("bspline", A),
    "spline surface": lambda A, B: table("bspline", A, 2),
    "linear table": lambda A, B: table("linear", A),
    "switch": switched,
    "solver": lambda A, B: ca.solve(definite(A), ca.densify(B), "ldl"),
}
KINKED = {
    "abs": lambda A, B: ca.fabs(A) * B + ca.sign(B) + ca.copysign(A, B + 0.123),
    "extremes": lambda A, B: ca.fmin(A, B) * ca.fmax(A, 0),
    "rounding": lambda A, B: ca.floor(A) * B + ca.ceil(B) + ca.fmod(A, 0.7) + ca.remainder(B, 0.7),
    "logic": lambda A, B: (ca.logic_and(A < B, A <= 1) + ca.logic_or(A == B, ca.logic_not(A != 0))) * A,
    "if_else": lambda A, B: ca.if_else(A > B, ca.sin(A), A * B),
    "guarded root": lambda A, B: ca.if_else(A > 0.123, ca.sqrt(ca.fmax(A, 0.1)), B),
    "conditional": lambda A, B: ca.conditional(ca.floor(A[0, 0]), [ca.densify(A * B), ca.cos(B)], ca.densify(A)),
    "norms": lambda A, B: ca.vertcat(ca.norm_1(A), ca.norm_inf(B)),
    "largest": lambda A, B: ca.vertcat(ca.mmax(A), ca.mmin(B), ca.mmax(ca.tril(B))) * A[0, 1],
}
KINKED_IN_MX = {"indexed": lambda A, B: ca.densify(B).nz[ca.fmin(ca.floor(ca.fabs(ca.densify(A[:, 0]))), SIZE - 1)]}


def _square(value):
    if value.shape == (SIDE, SIDE):
        return value
    return ca.reshape(ca.vec(value)[[k % value.numel() for k in range(SIZE)]], SIDE, SIDE)


def _stage(seed, window, parameters, constants, used):
    """The same seed gives the same operations."""
    random, is_mx = np.random.default_rng(seed), isinstance(window, ca.MX)
    smooth, kinked = SMOOTH | SMOOTH_IN_MX if is_mx else SMOOTH, KINKED | KINKED_IN_MX if is_mx else KINKED
    leaves = [_square(window), _square(window[::-1]), _square(parameters), ca.tril(_square(window))]
    computed = [_square(window) * _square(constants)]

    def pick(options):
        return options[random.integers(len(options))]

    def off_the_kinks():
        return pick(leaves) if random.random() < 0.6 else pick(computed) + random.normal(size=(SIDE, SIDE))

    for _ in range(random.integers(1, 5)):
        name = pick([*smooth, *kinked])
        operands = [off_the_kinks() if name in kinked else pick(leaves + 3 * computed[-2:]) for _ in range(2)]
        computed.append(_square((smooth | kinked)[name](*operands)))
        used.append(name)
    return ca.densify(ca.vec(computed[-1] + 0.5 * pick(computed)))


def random_model(seed):
    """The nlp, and the names of what it uses."""
    random = np.random.default_rng(seed)
    kind = ca.MX if random.random() < 0.75 else ca.SX
    copies, stride = int(random.choice([1, 3, 12])), int(random.choice([2, SIZE]))
    x, p = kind.sym("x", SIZE + stride * (copies - 1)), kind.sym("p", 4)
    windows = [x[stride * k : stride * k + SIZE] for k in range(copies)]
    constants = (
        random.choice([0.0, 1.0, -1.0, 0.3, 1.7], (2, copies)) if random.random() < 0.5 else np.ones((2, copies))
    )
    way = random.choice(["loop", "calls", "map", "summed map", "mapaccum", "fold"])
    used = [kind.__name__, str(way)]
    if way == "loop":
        stages = ca.horzcat(
            *(_stage(seed, w, p, kind(ca.DM(c)), used) for w, c in zip(windows, constants.T, strict=True))
        )
    else:
        inner = kind if random.random() < 0.6 else ca.SX
        state, window, shared, own = (inner.sym("s", size) for size in (SIZE, SIZE, 4, 2))
        following = ca.tanh(0.5 * state + _stage(seed, window, shared, own, used))
        step = ca.Function("step", [state, window, shared, own], [following])
        arguments = ca.horzcat(*windows), ca.repmat(p, 1, copies), constants
        if way == "calls":
            stages = ca.horzcat(*(step(windows[0], w, p, c) for w, c in zip(windows, constants.T, strict=True)))
        elif way == "summed map":
            stages = step.map(copies, [True, False, True, False], [True])(windows[0], arguments[0], p, constants)
        else:
            stages = getattr(step, way)(copies)(windows[0], *arguments)
    objective = ca.sumsqr(stages[:4, :]) + ca.sum2(stages[4, :]) * x[0]
    return {"x": x, "p": p, "f": objective, "g": ca.vec(stages[5:, :])}, list(dict.fromkeys(used))


def points(size, random):
    return {
        "random": random.normal(size=size),
        "zeros": np.zeros(size),
        "ones": np.ones(size),
        "equal entries": np.full(size, 0.4),
        "identity": np.resize(np.eye(SIDE), size),
        "on bounds": random.choice([-1.0, 0.0, 1.0], size),
    }
