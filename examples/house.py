"""Size a heat pump and a hot-water tank, and run them through mild, cold and freezing weather.

Power is cheap at night and dear in the evening, so the tank and the walls store heat. The room
stays comfortable on every path of the weather, and for any unforeseen gain or loss of heat within
a limit. The data are made up: house.json has the hourly model, with the drift by hour and weather.

Usage: python house.py [folder for the picture]
"""

import json
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

import pyomo_mjls as mj

DATA = json.loads(Path(__file__).with_name("house.json").read_text())
WEATHER = mj.MarkovChain(
    [[0.93, 0.07, 0], [0.05, 0.9, 0.05], [0, 0.1, 0.9]], "cold", ["mild", "cold", "freeze"]
)
COP = (3.8, 3.0, 2.2)  # the heat that the pump gives for each kWh of power, by weather
TARIFF = np.repeat([0.12, 0.28, 0.45, 0.28, 0.12], [6, 10, 5, 2, 1])  # by the hour
COMFORT = np.repeat([18.0, 20.0, 18.0], [6, 16, 2])  # the least °C at the end of each hour
PUMP_RENT, TANK_RENT = 0.6, 0.05  # a day, for each kW of power and each kWh of heat


def build(hours, cells=10):
    """Return the model."""
    clock = np.arange(hours) % 24
    house = mj.System(
        A=DATA["A"],
        B=DATA["B"],
        Bd=DATA["Bd"],
        drift=np.array(DATA["drift"])[clock],
        x0=[21, 20, 2],
        chain=WEATHER,
        horizon=hours,
        state_names=["air", "walls", "tank"],
        input_names=["pump", "backup", "heating"],
    )
    x, u = house.x, house.u
    bill = sum(
        mj.by_mode(t, [TARIFF[hour] * (u[t, "pump"] / cop + u[t, "backup"]) for cop in COP])
        for t, hour in enumerate(clock)
    )

    m = pyo.ConcreteModel()
    m.pump, m.tank = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(2, 40))
    m.policy = mj.AffinePolicy(system=house, uncertainty=mj.Box(house.d, 1), cells=cells)
    m.comfort = mj.RobustBound(policy=m.policy, signal=x[1:, "air"], lower=COMFORT[clock], upper=24)
    m.walls = mj.RobustBound(policy=m.policy, expr=x[-1, "walls"] >= 19)
    m.storage = mj.RobustBound(policy=m.policy, signal=x[1:, "tank"], lower=0, upper=m.tank)
    m.flows = mj.RobustBound(policy=m.policy, signal=u, lower=0, upper=[None, 6, 10])
    most_heat = {mode: cop * m.pump for mode, cop in zip(WEATHER.labels, COP, strict=True)}
    m.power = mj.RobustBound(policy=m.policy, signal=u[:, "pump"], upper=most_heat)
    # The limits hold for every disturbance, but the bill is that without any.
    m.bill = mj.RobustAverageQuadratic(policy=m.policy, form=bill, uncertainty=mj.Box(house.d, 0))
    m.cost = pyo.Objective(
        expr=m.bill.bound + hours / 24 * (PUMP_RENT * m.pump + TANK_RENT * m.tank)
    )
    return m


def main(folder=".", hours=24):
    m = build(hours)
    gap = mj.refine(m, gap=0.085, timelimit=60)
    print(gap)
    print(f"Pump: {m.pump.value:.2f} kW. Tank: {m.tank.value:.1f} kWh.")

    # Each run gets its own disturbance, at random ends of the box.
    ends = np.random.default_rng(0).choice([-1.0, 1.0], (1000, hours))
    runs = mj.simulate(m.policy.controller(), seed=0, zeta=np.pad(ends, [(0, 0), (3, 0)]))
    air = runs.states[:, 1:, 0]
    print(f"Air in {len(runs)} runs: {air.min():.1f} to {air.max():.1f} °C")

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    mj.plots.fan(runs, entries="air", levels=(0.5, 1), ax=left)
    left.step(np.arange(1, hours + 1), np.resize(COMFORT, hours), "k--", where="mid")
    left.set(xlabel="hour", ylabel="air, °C")
    mj.plots.gap_by_round(gap, ax=right)
    picture = Path(folder, "house.png")
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture)
    print(f"\nWrote {picture}")
    return m, gap, runs


if __name__ == "__main__":
    main(*sys.argv[1:2])
