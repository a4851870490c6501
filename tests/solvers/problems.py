"""Small conic problems with known answers, each of which builds in both flavours."""

import math

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
from scipy import sparse

import pyomo_mjls.solvers  # noqa: F401
from pyomo_mjls.backends.cones import Cone, Membership, svec
from pyomo_mjls.components.attach import attach

FLAVOURS = ["environ", "kernel"]
SYMMETRIC = np.array([[4.0, 1, -2, 0.5], [1, 3, 0, 1], [-2, 0, 1, 2], [0.5, 1, 2, -1]])


class Builder:
    """Adds components to a new model of either flavour."""

    def __init__(self, flavour="environ"):
        self.kernel = flavour == "kernel"
        self.model = pmo.block() if self.kernel else pyo.ConcreteModel()

    def add(self, name, component):
        setattr(self.model, name, component)
        return component

    def var(self, name, lb=None, ub=None):
        return self.add(
            name, pmo.variable(lb=lb, ub=ub) if self.kernel else pyo.Var(bounds=(lb, ub))
        )

    def vars(self, names):
        return [self.var(name) for name in names]

    def require(self, name, relation):
        kind = pmo.constraint if self.kernel else pyo.Constraint
        return self.add(name, kind(expr=relation))

    def minimise(self, expression, sense=pyo.minimize):
        kind = pmo.objective if self.kernel else pyo.Objective
        return self.add("cost", kind(expr=expression, sense=sense))

    def maximise(self, expression):
        return self.minimise(expression, pyo.maximize)

    def suffix(self, name):
        kind = pmo.suffix if self.kernel else pyo.Suffix
        return self.add(name, kind(direction=kind.IMPORT))

    def attach(self, name, variables, *memberships, n_auxiliary=0):
        block = self.add(name, pmo.block() if self.kernel else pyo.Block())
        attach(block, variables, n_auxiliary, memberships)
        return block


def member(cone, matrix, offset):
    return Membership(cone, sparse.csr_array(np.array(matrix, float)), np.array(offset, float))


def lmi(constant, *coefficients):
    matrix = np.column_stack([svec(np.array(term, float)) for term in coefficients])
    return member(Cone.SEMIDEFINITE, matrix, svec(np.array(constant, float)))


def unit(order, i, j):
    matrix = np.zeros((order, order))
    matrix[i, j] = matrix[j, i] = 1
    return matrix


def largest_eigenvalue(b):
    t = b.var("t")
    b.attach("spec", [t], lmi(-SYMMETRIC, np.eye(4)))
    b.minimise(t)
    return np.linalg.eigvalsh(SYMMETRIC)[-1]


def correlation_range(b):
    """The largest correlation of two variables that have 0.6 and 0.8 with a third."""
    x = b.var("x")
    b.attach("spec", [x], lmi(np.eye(3) + 0.6 * unit(3, 0, 1) + 0.8 * unit(3, 1, 2), unit(3, 0, 2)))
    b.maximise(2 * x - 5)
    return 2 * 0.96 - 5


def pentagon_capacity(b):
    """Lovász's theta of the five-cycle, with the edges' weights as auxiliary variables."""
    t = b.var("t")
    edges = [unit(5, i, (i + 1) % 5) for i in range(5)]
    b.attach("spec", [t], lmi(-np.ones((5, 5)), np.eye(5), *edges), n_auxiliary=5)
    b.minimise(t)
    return math.sqrt(5)


def every_cone(b):
    """The point of x + y = 3 nearest to the origin, by norm, by square and by Schur complement."""
    x, y, norm, square, schur = variables = b.vars(["x", "y", "norm", "square", "schur"])
    zero, pick = np.zeros((3, 3)), np.eye(5)
    b.attach(
        "spec",
        variables,
        lmi(np.diag([0, 1, 1]), unit(3, 0, 1), unit(3, 0, 2), zero, zero, unit(3, 0, 0)),
        member(Cone.ROTATED, [pick[3], 0 * pick[0], pick[0], pick[1]], [0, 0.5, 0, 0]),
        member(Cone.NONNEGATIVE, [pick[0], 0 * pick[0]], [0, 1]),
        member(Cone.SECOND_ORDER, pick[[2, 0, 1]], [0, 0, 0]),
        member(Cone.ZERO, [pick[0] + pick[1]], [-3]),
    )
    b.require("loose", x - y <= 7)
    b.minimise(norm + square + schur + 1)
    return 3 / math.sqrt(2) + 4.5 + 4.5 + 1


def linear_programme(b):
    x, y = b.var("x", 0, 3), b.var("y", 0)
    b.require("labour", x + y <= 4)
    b.require("wood", pyo.inequality(1, x + 3 * y, 9))
    b.maximise(3 * x + 2 * y)
    return 11


def least_squares(b):
    x, y = b.vars("xy")
    b.require("line", x + y == 190)
    b.minimise((x - 100) ** 2 + (y - 100) ** 2 + (x - y) ** 2)
    return 50


def concave_objective(b):
    x = b.var("x", ub=1)
    b.maximise(7 - (x - 3) ** 2)
    return 3


def distant_disc(b):
    x, y = b.vars("xy")
    b.require("disc", (x - 300) ** 2 + (y + 400) ** 2 <= 4)
    b.minimise(4 * x + 3 * y)
    return -10


def parabola(b):
    x, y = b.vars("xy")
    b.require("above", y >= x**2 + 1)
    b.minimise(y - 4 * x)
    return -3


def squared_cone(b):
    x, t = b.var("x", 3), b.var("t", 0)
    b.require("cone", x**2 + 16 <= 4 * t**2)
    b.minimise(t)
    return 2.5


def hyperbola(b):
    x, y, z = b.var("x", 2), b.var("y", 0), b.var("z", 0)
    b.require("cone", y * z >= x**2)
    b.minimise(y + 4 * z)
    return 8


def square_root(b):
    x, y, t = b.vars("xyt")
    b.require("norm", 2 * pyo.sqrt((x - 3) ** 2 + (y - 4) ** 2) <= t + 1)
    b.require("line", 3 * x + 4 * y <= 0)
    b.minimise(t)
    return 9


def zero_optimum(b):
    x, t = b.vars("xt")
    b.attach("spec", [x, t], lmi([[0, -1], [-1, 1]], unit(2, 0, 1), unit(2, 0, 0)))
    b.minimise(t)
    return 0


def negative_eigenvalue(b):
    b.attach("spec", b.vars("x"), lmi(np.diag([1, 1, -1]), unit(3, 0, 1)))


def bound_just_too_low(b):
    optimum = pentagon_capacity(b)
    b.require("bound", b.model.t <= 0.98 * optimum)


def infeasible_with_a_ray(b):
    x, y = b.vars("xy")
    b.require("low", x <= 0)
    b.require("high", x >= 1)
    b.minimise(y)


def open_lmi(b):
    t = b.var("t")
    b.attach("spec", [t], lmi(-SYMMETRIC, np.eye(4)))
    b.maximise(t)


def unconstrained(b):
    b.minimise(b.var("x"))


SOLVABLE = [
    *(largest_eigenvalue, correlation_range, pentagon_capacity, every_cone, linear_programme),
    *(least_squares, concave_objective, distant_disc, parabola, squared_cone, hyperbola),
    *(square_root, zero_optimum),
]
INFEASIBLE = [negative_eigenvalue, bound_just_too_low, infeasible_with_a_ray]
UNBOUNDED = [open_lmi, unconstrained]


def build(problem, flavour="environ"):
    """Return the model of a problem, and its optimum if it has one."""
    builder = Builder(flavour)
    return builder.model, problem(builder)


def variables_of(model):
    if isinstance(model, pmo.block):
        return list(model.components(ctype=pmo.variable._ctype))
    return list(model.component_data_objects(pyo.Var))
