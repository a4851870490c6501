"""Storage problems with limits on every path, each as a function that returns a model with cells.

In each, the mode is seen before acting and the mean cost is minimised.
"""

import json
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

import pyomo_mjls as mj
from examples import house as house_example
from examples import hydro as hydro_example

CELLS = 10


def hydro(months: int, cells: int = CELLS, *, with_tail: bool = False):
    """The hydro example, whose CVaR is left out unless `with_tail`."""
    m, _ = hydro_example.build(months, cells)
    if not with_tail:
        m.del_component(m.tail)
        m.cost.set_value(m.mean.bound)
    return m


def hydro_with_tail(months: int, cells: int = CELLS):
    """The hydro example as it stands."""
    return hydro(months, cells, with_tail=True)


def house(hours: int, cells: int = CELLS):
    """The house example."""
    return house_example.build(hours, cells)


def climate(steps: int, cells: int = CELLS):
    """The data of SDDP.jl's tutorial on Markovian policy graphs, with its prices repeated.

    A mode is a wet or dry climate, together with one of three inflows.
    """
    inflows = np.array([[1, 2, 3], [3, 2, 1]]) / 6
    climates = np.array([[0.75, 0.25], [0.25, 0.75]])
    transition = (climates[:, :, None] * inflows).reshape(2, 6).repeat(3, axis=0)
    chain = mj.MarkovChain(transition, [*inflows[0], 0, 0, 0])
    drift = np.tile([0.0, 50, 100], 2)[None, :, None].repeat(steps, axis=0)
    lake = mj.System(A=1, B=[[-1, -1]], drift=drift, x0=200, chain=chain, horizon=steps)
    prices = np.outer(np.resize([50, 100, 150], steps), [1.5, 1, 0.75] * 2)
    cost = sum(mj.by_mode(t, [p * (150 - lake.u[t, 0]) for p in prices[t]]) for t in range(steps))
    m = _minimising(lake, cost, cells)
    m.storage = mj.RobustBound(policy=m.policy, signal=lake.x[1:], lower=0, upper=200)
    m.flows = mj.RobustBound(policy=m.policy, signal=lake.u, lower=0, upper=[150, None])
    return m


def weekly(steps: int, cells: int = CELLS):
    """The data of SDDP.jl's example infinite_horizon_hydro_thermal, cut off after some steps."""
    chain = mj.MarkovChain(np.full((3, 3), 1 / 3), "stationary")
    demands = [7.5, 5, 2.5]
    drift = np.array([0.0, 5, 10])[None, :, None].repeat(steps, axis=0)
    lake = mj.System(A=1, B=[[-1, -1]], drift=drift, x0=10, chain=chain, horizon=steps)
    u = lake.u
    cost = sum(
        0.9**t * mj.by_mode(t, [demand - u[t, 0] + 10 * u[t, 1] for demand in demands])
        for t in range(steps)
    )
    m = _minimising(lake, cost, cells)
    m.storage = mj.RobustBound(policy=m.policy, signal=lake.x[1:], lower=5, upper=15)
    m.flows = mj.RobustBound(policy=m.policy, signal=u, lower=0)
    m.demand = mj.RobustBound(
        range(3),
        policy=m.policy,
        signal=u[:, 0],
        upper=dict(enumerate(demands)),
        when=lambda _, mode: mode,
    )
    return m


def brazil(months: int, path: str, cells: int = CELLS):
    """Four reservoirs and 129 inputs, from a JSON file with the data of lingquant/msppy.

    The file has x0, capacity, B, inflow (month, mode, region) and the modes' chances; each input's
    price, lower and upper (month, input) ends; balance and demand (month, row); and the discount.
    """
    data = {key: np.array(v, float) for key, v in json.loads(Path(path).read_text()).items()}
    chain = mj.MarkovChain(np.tile(data["chances"], (3, 1)), 0)
    drift = data["inflow"][:months]
    grid = mj.System(
        A=np.eye(4), B=data["B"], drift=drift, x0=data["x0"], chain=chain, horizon=months
    )
    u = grid.u
    cost = sum(data["discount"] ** t * (data["price"] @ u[t]) for t in range(months))
    m = _minimising(grid, cost, cells, open_loop=True)
    upper = np.nan_to_num(data["upper"][:months], nan=np.inf)
    demand = data["demand"][:months]
    m.storage = mj.RobustBound(policy=m.policy, signal=grid.x[1:], lower=0, upper=data["capacity"])
    m.flows = mj.RobustBound(policy=m.policy, signal=u, lower=data["lower"], upper=upper)
    supply = u.each_step(data["balance"])
    m.balance = mj.RobustBound(policy=m.policy, signal=supply, lower=demand, upper=demand)
    return m


def supply_chain(steps: int, cells: int = CELLS):
    """A factory, a depot and a shop, with high or low demand and a supplier that may be down.

    The states are the goods on the way to the factory, in it, on the way to the depot, in it, and
    in the shop. The inputs order, send to the depot, and send to the shop.
    """
    transition = np.kron([[0.85, 0.15], [0.25, 0.75]], [[0.93, 0.07], [0.5, 0.5]])
    A = np.diag([0, 1, 0, 1, 1]) + np.diag([1, 0, 1, 0], -1)
    B = [[[up, 0, 0], [0, -1, 0], [0, 1, 0], [0, 0, -1], [0, 0, 1]] for up in (1, 0, 1, 0)]
    drift = np.outer([80, 80, 130, 130], [0, 0, 0, 0, -1])
    plant = mj.System(
        A=A,
        B=np.tile(B, (steps, 1, 1, 1)),
        drift=np.tile(drift, (steps, 1, 1)),
        x0=[100, 100, 100, 50, 40],
        chain=mj.MarkovChain(transition, 0),
        horizon=steps,
    )
    x = plant.x
    cost = x[1:].each_step([[0, 0.5, 0.5, 1, 0]]).sum() + mj.sum_max(2 * x[1:, 4], -19 * x[1:, 4])
    m = _minimising(plant, cost, cells)
    m.flows = mj.RobustBound(policy=m.policy, signal=plant.u, lower=0, upper=[250, None, None])
    m.stocks = mj.RobustBound(policy=m.policy, signal=x[1:, [1, 3]], lower=0)
    return m


def _minimising(system, cost, cells, **options):
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=system, cells=cells, **options)
    m.mean = mj.RobustAverageQuadratic(policy=m.policy, form=cost)
    m.cost = pyo.Objective(expr=m.mean.bound)
    return m
