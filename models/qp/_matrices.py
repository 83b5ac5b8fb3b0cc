"""A QP from its matrices, written as a user of CasADi would."""

import casadi as ca
import numpy as np
import scipy.sparse as sp


def _constant(matrix):
    return ca.DM(sp.csc_matrix(matrix).sorted_indices())


def quadratic_program(hessian, gradient, rows, lbg, ubg, lbx=-np.inf, ubx=np.inf):
    x = ca.MX.sym("x", len(gradient))
    cost = ca.dot(x, _constant(hessian) @ x) / 2 + ca.dot(ca.DM(gradient), x)
    nlp = {"x": x, "f": cost, "g": ca.densify(_constant(rows) @ x)}
    return nlp, {"lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}


def random_sparse(random, rows, columns, in_a_row):
    return sp.random(rows, columns, in_a_row / columns, random_state=random, data_rvs=random.standard_normal)
