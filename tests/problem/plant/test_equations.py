import math
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest

import pyomo_mjls as mj
from pyomo_mjls.problem.reading.schedules import stored_part

SKY = mj.MarkovChain([[0.8, 0.2], [0.3, 0.7]], "stationary", labels=["sun", "rain"])
ARRAYS = "A", "B", "C", "Bd", "Bs", "Dd", "Ds", "A_noise", "B_noise", "drift", "x0", "x0_cov"


def tank(step, **changes):
    arguments = {"states": {"level": 1}, "inputs": ["pump"], "chain": SKY, "horizon": 3}
    return mj.System.from_equations(step, **(arguments | changes))


def solved(m):
    pyo.assert_optimal_termination(pyo.SolverFactory("mjls").solve(m))
    return m.cost()


def least_loss(plant, policy):
    m = pyo.ConcreteModel()
    sets = {"uncertainty": mj.Ball(plant.d, 0.5)} if plant.n_d else {}
    m.policy = policy(system=plant, **sets)
    form = mj.sum_squares(plant.x[1:]) + mj.sum_squares(plant.u)
    m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=form)
    m.cost = pyo.Objective(expr=m.loss.bound)
    return solved(m)


@pytest.mark.parametrize("seed", range(4))
def test_equations_and_matrices_have_the_same_optimum(seed):
    random = np.random.default_rng(seed)
    is_robust = seed % 2 == 0
    n_x, n_u, n_e = random.integers(1, 3, 3)
    sizes = {"A": (n_x, n_x), "B": (n_x, n_u), "Bs": (n_x, n_e), "drift": (n_x,)}
    if is_robust:
        sizes |= {"Bd": (n_x, 1), "C": (1, n_x), "Dd": (1, 1), "Ds": (1, n_e)}
    else:
        sizes |= {"A_noise": (n_x, n_x, n_e), "B_noise": (n_x, n_u, n_e)}
    data = {name: 0.5 * random.normal(size=(3, 2, *size)) for name, size in sizes.items()}
    x0 = random.normal(size=n_x)
    counts = {"x": n_x, "u": n_u, "d": int(is_robust), "e": n_e}
    names = {letter: [f"{letter} {i}" for i in range(n)] for letter, n in counts.items()}

    def read(t, mode, now):
        M = {name: array[t, SKY.labels.index(mode)] for name, array in data.items()}
        return M, *(np.array([now[name] for name in names[letter]]) for letter in "xude")

    def step(*arguments):
        M, x, u, d, e = read(*arguments)
        if is_robust:
            following = M["A"] @ x + M["B"] @ u + M["Bd"] @ d
        else:
            following = (M["A"] + M["A_noise"] @ e) @ x + (M["B"] + M["B_noise"] @ e) @ u
        pairs = zip(names["x"], following + M["drift"] + M["Bs"] @ e, strict=True)
        return dict(reversed(list(pairs)))

    def outputs(*arguments):
        M, x, _, d, e = read(*arguments)
        return {"reading": M["C"] @ x + M["Dd"] @ d + M["Ds"] @ e}

    common = {"chain": SKY, "horizon": 3, "x0_cov": 0.1}
    by_matrices = mj.System(**data, x0=x0, **common)
    states = dict(zip(names["x"], x0, strict=True))
    by_equations = mj.System.from_equations(
        step, states, names["u"], names["d"], names["e"], outputs if is_robust else None, **common
    )
    for name in ARRAYS:
        np.testing.assert_allclose(getattr(by_equations, name), getattr(by_matrices, name))
    policy = mj.AffinePolicy if is_robust else mj.StateFeedbackPolicy
    assert least_loss(by_equations, policy) == pytest.approx(least_loss(by_matrices, policy))


def test_earlier_values_follow_the_plain_recursion():
    def step(t, mode, now):
        late = 0.5 * now.earlier("level", 1) + now.earlier("pump", 3) - now.earlier("leak", 2)
        return {"level": now.earlier("level", 0) + late}

    history = {"level": [4], "pump": pd.Series([1, 2, 3]), "leak": 7}
    plant = tank(step, disturbances="leak", history=history, horizon=6, x0_cov=2)
    pumps, leaks = np.random.default_rng(0).normal(size=(2, 6))
    level, pump, leak = [4, 1], [1, 2, 3, *pumps], [7, 7, *leaks]
    x = plant.x0
    for t in range(6):
        level.append(level[-1] + 0.5 * level[-2] + pump[t] - leak[t])
        x = plant.A[t, 0] @ x + plant.B[t, 0, :, 0] * pumps[t] + plant.Bd[t, 0, :, 0] * leaks[t]
        assert x[0] == pytest.approx(level[-1])
    np.testing.assert_array_equal(plant.x0_cov, np.diag([2, 0, 0, 0, 0, 0, 0]))


def test_an_output_may_be_late_and_history_is_zero_unless_given():
    plant = tank(
        lambda t, mode, now: {"level": now.level + now.pump},
        outputs=lambda t, mode, now: {"gauge": now.earlier("level", 1) if mode == "sun" else 0},
    )
    assert (plant.output_names, plant.x0.tolist()) == (("gauge",), [1, 0])
    assert plant.C[0].tolist() == [[[0, 1]], [[0, 0]]]


def test_params_and_vars_stay_live_also_in_a_copy():
    m = pyo.ConcreteModel()
    m.rain, m.start = pyo.Param(initialize=1, mutable=True), pyo.Var(bounds=(2, 5))
    m.gain = pyo.Param(initialize=2)

    def step(t, mode, now):
        terms = [m.rain * 0.5, now.level, np.float32(0.5) * m.rain, -m.gain * now.pump]
        return {"level": pyo.quicksum(terms)}

    plant = tank(step, states={"level": m.start})
    assert stored_part(plant.drift).shape == (1, 1, 1)
    m.policy = mj.AffinePolicy(system=plant)
    m.empty = mj.RobustBound(policy=m.policy, expr=plant.x[-1] <= 0)
    m.work = mj.RobustAverageQuadratic(policy=m.policy, form=plant.u.sum())
    m.cost = pyo.Objective(expr=m.work.bound)
    assert solved(m) == pytest.approx((2 + 3 * 1) / 2)
    copy = pickle.loads(pickle.dumps(m.clone()))
    copy.rain = 4
    assert solved(copy) == pytest.approx((2 + 3 * 4) / 2)


def test_symbols_that_differ_are_kept_apart():
    a, b = pmo.variable(value=2), pmo.parameter(3)
    added = [a - b, b - a, a / b]
    plant = tank(lambda t, mode, now: {"level": added[t] + now.level + int(mode == "rain") * a})
    drift = plant.with_values(pyo.value).drift[..., 0]
    np.testing.assert_allclose(drift, [[-1, 1], [1, 3], [2 / 3, 8 / 3]])


def test_the_rule_is_called_once_for_each_step_and_mode_and_repeats_are_stored_once():
    calls = []

    def step(t, mode, now):
        calls.append((t, mode))
        return {"level": now.level + (mode == "sun") * now.pump + t}

    plant = tank(step, horizon=math.inf, period=200, discount=0.9)
    assert calls == [(t, mode) for t in range(200) for mode in SKY.labels]
    shapes = [stored_part(array).shape[:2] for array in (plant.A, plant.B, plant.drift)]
    assert shapes == [(1, 1), (1, 2), (200, 1)]
    assert plant.discount == 0.9


def test_a_quicksum_of_numbers_stays_a_number():
    plant = tank(lambda t, mode, now: {"level": pyo.quicksum([1, 2, now.pump]) * now.e}, noises="e")
    assert (plant.Bs[0, 0].item(), plant.B_noise[0, 0].item()) == (3, 1)


def test_any_name_serves():
    def step(t, mode, now):
        return {"earlier": now["earlier"] + 2 * now["cold water"] + 3 * now.items + 4 * now[1, 2]}

    plant = tank(step, states={"earlier": 0}, inputs=["cold water", "items", (1, 2)])
    assert plant.B[0, 0].tolist() == [[2, 3, 4]]


def symbols():
    m = pyo.ConcreteModel()
    m.rate, m.size = pyo.Param(initialize=1, mutable=True), pyo.Var()
    return m


@pytest.mark.parametrize(
    ("level", "message"),
    [
        (lambda now, m: 1 + 2 * (now.level * now.pump), r"not linear.*level\*pump"),
        (lambda now, m: now.level**2, "not linear"),
        (lambda now, m: 1 / now.level, "not linear"),
        (lambda now, m: now.pump / now.level, "not linear"),
        (lambda now, m: abs(now.level), "not linear"),
        (lambda now, m: now.gust * now.gust, "not linear"),
        (lambda now, m: now.gust * now.leak, "not linear"),
        (lambda now, m: now.level + m.size**2, "not linear"),
        (lambda now, m: m.rate * now.level, r"rate.*value\("),
        (lambda now, m: now.pump / m.rate, r"rate.*value\("),
        (lambda now, m: (now.gust + m.size) * now.pump, r"size.*value\("),
        (lambda now, m: now.level - now.pmup, "'pmup'.*Did you mean 'pump'"),
        (lambda now, m: now.earlier("pmup", 1), "'pmup'"),
        (lambda now, m: now.level + math.nan, "finite"),
        (lambda now, m: now.level + np.ones(3), "one number"),
        (lambda now, m: None, "NoneType"),
    ],
)
def test_an_unfit_equation_is_named_with_its_step_and_mode(level, message):
    m = symbols()

    def step(t, mode, now):
        return {"level": level(now, m) if (t, mode) == (2, "rain") else now.level}

    with pytest.raises(ValueError, match=f"step 2 in mode 'rain'.*for 'level'.*{message}"):
        tank(step, disturbances=["leak"], noises=["gust"])


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda t, mode, now: {"level": max(now.pump, 0)}, r'"level": max.*cannot branch'),
        (lambda t, mode, now: {"level": 2 * pyo.sqrt(now.pump)}, "level.*not linear"),
        (lambda t, mode, now: {"level": np.sqrt(now.pump)}, "level.*not linear"),
        (lambda t, mode, now: {"level": 1 if now.pump else 0}, "cannot branch"),
        (lambda t, mode, now: {"level": pyo.sin(now.pump)}, "not linear"),
        (lambda t, mode, now: {"level": {}[mode]}, r'"level": \{\}\[mode\].*KeyError'),
        (lambda t, mode, now: {"level": now.earlier("pump", -1)}, "at least 0"),
        (lambda t, mode, now: {"level": now.earlier("pump", 10**9)}, "at most"),
        (lambda t, mode, now: {"level": now.earlier(now.pump)}, "the name, in quotes"),
        (lambda t, mode, now: {"level": None}, "Write 0"),
        (lambda t, mode, now: {"level": pd.DataFrame({"a": [1]}, ["May"]).a.loc[t]}, r"iloc\[t\]"),
        (lambda t, mode, now: {"levle": 0}, "'levle'.*Did you mean 'level'"),
        (lambda t, mode, now: {"level": 0, "pump": 0}, "'pump', which is not among the states"),
        (lambda t, mode, now: {}, "no equation for 'level'"),
        (lambda t, mode, now: now.level, "must return a dict"),
    ],
)
def test_a_faulty_rule_is_named_with_its_step_and_mode(step, message):
    with pytest.raises((ValueError, TypeError), match=f"step 0 in mode 'sun'.*{message}"):
        tank(step)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"states": ["level"]}, "first value"),
        ({"states": {"level": [1, 2]}}, "one number"),
        ({"inputs": ["pump", "level"]}, "both the states and the inputs"),
        ({"history": {"pump": [1]}}, "must list 2 values"),
        ({"history": {"level": [1]}}, r"only of \['pump'\]"),
        ({"noises": {"gust": mj.Noise.uniform(4, 6)}}, "names alone.*noise="),
        ({"x0": 1}, "x0 comes from the equations"),
        ({"outputs": ["level"]}, "must be a function"),
        ({"outputs": lambda t, mode, now: {"y": now.pump}}, "'y' reads an input"),
        ({"outputs": lambda t, mode, now: {"y": now.level + 1}}, "'y' adds a constant"),
        ({"outputs": lambda t, mode, now: {mode: now.level}}, "'rain'.*same equations"),
    ],
)
def test_other_mistakes_are_explained(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tank(lambda t, mode, now: {"level": now.earlier("pump", 2)}, **changes)


def test_equations_that_vary_for_ever_need_a_period():
    def step(t, mode, now):
        return {"level": now.level + now.pump - [1, 2, 3][t]}

    with pytest.raises(ValueError, match="unless a period is given"):
        tank(step, horizon=math.inf)
    assert tank(step, horizon=math.inf, period=3).drift[:, 0, 0].tolist() == [-1, -2, -3]
