import pickle

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pyomo.common.numeric_types import native_types

from pyomo_mjls.problem import Ball, Box, Form, Signal, System, quad_form, sum_squares

PLANT = System(A=np.eye(2), B=np.eye(2), Bd=np.eye(2), x0=9, horizon=2, state_names=["a", "b"])
x = PLANT.x


@pytest.fixture
def m():
    model = pyo.ConcreteModel()
    model.v = pyo.Var(initialize=3)
    model.p = pyo.Param(initialize=5, mutable=True)
    model.fixed = pyo.Param(initialize=7)
    model.by_number = pyo.Var([1, 2], initialize={1: 10, 2: 20})
    model.by_name = pyo.Param(["b", "a"], initialize={"a": 1, "b": 2}, mutable=True)
    model.by_time = pyo.Var([0, 1], ["b", "a"], initialize=lambda _, t, s: t + (s == "b") / 2)
    return model


@pytest.mark.parametrize(
    ("formula", "offset"),
    [
        (lambda m: x[1] - m.v, [-3, -3]),
        (lambda m: m.v - x[1], [3, 3]),
        (lambda m: 2 * m.p + m.v + x[1], [13, 13]),
        (lambda m: m.by_number - x[1], [10, 20]),
        (lambda m: x[1] + m.by_name, [1, 2]),
        (lambda m: x[1:] + m.by_time, [0, 0.5, 1, 1.5]),
        (lambda m: np.array([[1, 2]]) @ (x[1] - [m.v, 1]) / 5, [-1]),
        (lambda m: m.fixed * (x[1][0] + m.v), [21]),
        (lambda m: x[1] + pmo.variable_list(pmo.variable(value=i) for i in (1, 2)), [1, 2]),
        (lambda m: x[1] + pmo.parameter_dict({i: pmo.parameter(i) for i in (2, 1)}), [1, 2]),
        (lambda m: pmo.parameter(4) - x[1], [4, 4]),
        (lambda m: pyo.quicksum(x[t][0] + m.v for t in range(3)), [9]),
    ],
)
def test_offsets_may_be_expressions(m, formula, offset):
    assert_allclose(formula(m).with_values(pyo.value).offset, offset)
    assert Signal not in native_types


def test_numbers_stay_numbers(m):
    shifted = x[1] - [m.v, 1]
    assert (np.diag([1, 2]) @ shifted).offset[1] == -2
    assert shifted[1].offset.dtype == (0 * shifted).offset.dtype == np.float64


def test_completing_the_square_keeps_a_symbolic_constant_affine(m):
    terms = [sum_squares(x[1][0] - m.v), 4 * x[1][0], m.p]
    for form in (m.v + sum(terms) - m.v, pyo.quicksum(terms)):
        (piece,) = form.pieces(PLANT)
        assert piece.linear.offset[0].polynomial_degree() == 1
        # (x - 3)² + 4 x + 5 = (x - 1)² + 13
        for numeric in (piece, *form.with_values(pyo.value).pieces(PLANT)):
            assert_allclose(numeric.squares.with_values(pyo.value).offset, -1)
            assert_allclose(numeric.linear.with_values(pyo.value).offset, 13)
    assert Form not in native_types


@pytest.mark.parametrize(
    "copier", [pyo.ConcreteModel.clone, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_a_copied_model_has_its_own_symbols(m, copier):
    m.del_component(m.by_time)  # its rule is a lambda, which cannot be pickled
    m.plant = PLANT.replace(x0=[m.v, 1], drift=m.by_name).replace(horizon=4)
    twin = copier(m)
    twin.v.value = 8
    numeric = twin.plant.with_values(pyo.value)
    assert_array_equal([numeric.x0, numeric.drift[3, 0]], [[8, 1], [1, 2]])
    assert_array_equal(m.plant.with_values(pyo.value).x0, [3, 1])
    m.plant.x[1].require_trajectory(numeric, "signal")


def test_components_of_an_abstract_model():
    model = pyo.AbstractModel()
    model.p, model.v, model.many = pyo.Param(), pyo.Var(), pyo.Var([0, 1])
    system = PLANT.replace(x0=[model.p, model.v])
    assert system.x0[0] is model.p
    assert (2 * (system.x[1] - model.v)).offset.dtype == object
    with pytest.raises(TypeError, match="inside a rule"):
        PLANT.replace(x0=model.many)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda m: m.p * x[1],
        lambda m: x[1] / m.p,
        lambda m: [m.v, 1] @ x[1],
        lambda m: m.p * sum_squares(x[1]),
        lambda m: quad_form(x[1], m.by_name),
        lambda m: PLANT.replace(A=[[m.p, 0], [0, 1]]),
        lambda m: Ball(PLANT.d, m.p),
        lambda m: Box(PLANT.d, m.p),
        lambda m: Box(PLANT.d - m.p, 1),
    ],
)
def test_an_expression_is_never_frozen_silently(m, mistake):
    with pytest.raises(TypeError, match="Pyomo expression"):
        mistake(m)
