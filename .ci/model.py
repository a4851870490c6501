"""A model for the ``pyomo`` command. Its optimum is 3, with the brake."""

import pyomo.environ as pyo

import pyomo_mjls as mj

model = m = pyo.ConcreteModel()
m.brake = pyo.Var(domain=pyo.Binary)
plant = mj.System(A=1, B=1, x0=4 - 2 * m.brake, horizon=1)
m.policy = mj.AffinePolicy(system=plant)
m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.w))
m.cost = pyo.Objective(expr=m.loss.bound + m.brake)
