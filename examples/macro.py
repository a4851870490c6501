"""Fit a model with two regimes to US quarterly data, and design an interest-rate rule on it.

This illustrates the way from data to a policy. It is no economics: the regression identifies no
causal effect, and the rule is no advice. There is one ellipsoid, so the bound for the fitted chain
is exact. The bound for every chain that the data allow is only sufficient.

The data are statsmodels' `macrodata` (1959 to 2009, public domain), compiled by Skipper Seabold
from FRED at the Federal Reserve Bank of St. Louis and from the US Bureau of Labor Statistics.

Usage: python macro.py [folder for the picture]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo
from statsmodels.datasets import macrodata
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import pyomo_mjls as mj

N = 8
TARGET = {"inflation": 2.0, "unemployment": 5.0}  # in per cent
MOVE_WEIGHT, SHOCK_RADIUS, CONFIDENCE = 4.0, 1.0, 0.95

data = macrodata.load_pandas().data[1:]  # the first quarter has no inflation figure
history = data[["infl", "unemp", "tbilrate"]].to_numpy()
growth = 400 * np.diff(np.log(data["realgdp"].to_numpy()))

# The regimes are those of the growth of GDP, told apart by its variance.
fit = MarkovRegression(growth, k_regimes=2, switching_variance=True).fit()
labels = ["calm", "volatile"] if fit.params[-2] < fit.params[-1] else ["volatile", "calm"]
regimes = mj.MarkovChain.from_columns(
    fit.regime_transition, initial=fit.smoothed_marginal_probabilities[-1], labels=labels
)

# In each regime, regress inflation and unemployment on the quarter before, weighting a quarter by
# the chance that it was in that regime. The third state is the rate, and the input moves it.
before, after = np.column_stack([history[:-1], np.ones(len(growth))]), history[1:, :2]
A, drift, Bs = {}, {}, {}
for label, chance in zip(labels, fit.smoothed_marginal_probabilities.T, strict=True):
    weight = np.sqrt(chance)[:, None]
    coefficients = np.linalg.lstsq(weight * before, weight * after, rcond=None)[0]
    covariance = np.cov((after - before @ coefficients).T, aweights=chance)
    A[label] = np.vstack([coefficients[:3].T, [0, 0, 1]])
    drift[label] = np.append(coefficients[3], 0)
    Bs[label] = np.vstack([np.linalg.cholesky(covariance), [0, 0]])


def design(chain, **options):
    """Return the solved model of the best rule for a chain, and its loss."""
    plant = mj.System(
        A=A,
        B=[[0], [0], [1]],
        Bd=[[1], [0], [0]],  # price shocks that the fit does not foresee
        Bs=Bs,
        drift=drift,
        x0=history[-1],
        chain=chain,
        horizon=N,
        state_names=[*TARGET, "rate"],
    )
    misses = sum(mj.sum_squares(plant.x[1:, name] - target) for name, target in TARGET.items())
    loss, shocks = misses + MOVE_WEIGHT * mj.sum_squares(plant.u), mj.Ball(plant.d, SHOCK_RADIUS)

    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant, uncertainty=shocks, memory=1, **options)
    m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=loss)
    m.cost = pyo.Objective(expr=m.loss.bound)
    pyo.assert_optimal_termination(pyo.SolverFactory("mjls").solve(m))
    return m, loss


m, loss = design(regimes)
controller, report = m.policy.controller(), mj.verify(m)

# Fifty years hold only a few changes of regime, so the chain is poorly known. Count them, taking
# each quarter's likelier regime as seen, and let every transition be off by that much.
likelier = [labels[i] for i in fit.smoothed_marginal_probabilities.argmax(axis=1)]
radius = mj.MarkovChain.from_sequence(likelier, labels=labels, confidence=CONFIDENCE).radius
doubted = mj.MarkovChain(regimes.transition, regimes.initial, labels, radius)
# Rules that read only the latest quarter keep the cones small.
(trusting, _), (wary, wary_loss) = (design(c, output_memory=1) for c in (regimes, doubted))
worst = mj.worst_average(wary.policy.controller(), wary_loss, quick=True)

m.policy.h.fix(0)
m.policy.H.fix(0)
passive = mj.worst_average(m.policy.controller(), loss)

for label, stay in zip(labels, regimes.transition.diagonal(), strict=True):
    print(f"A {label} regime lasts {1 / (1 - stay):.0f} quarters on average.")
print(f"\nWorst mean loss with the rate held: {passive.certified:.2f}")
print(f"Worst mean loss under the rule:     {m.cost():.2f}\n\n{report}")

print(f"\nAt {CONFIDENCE:.0%} confidence a transition is known to within {radius.max():.2f}.")
print("A rule that reads only the latest quarter can guarantee")
print(f"  for the fitted chain:        {trusting.cost():.2f}")
print(f"  for every chain within that: {wary.cost():.2f}")
print(f"The worst fixed chain found costs it {worst.attained:.2f}. Under that chain:")
for label, stay in zip(labels, worst.chain.transition.diagonal(), strict=True):
    print(f"  a {label} regime goes on with probability {stay:.2f}")

runs = mj.simulate(controller, runs=5000, seed=0, zeta=report[m.loss].zeta)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
years = (data["year"] + (data["quarter"] - 1) / 4)[1:]
left.fill_between(years, fit.smoothed_marginal_probabilities[:, labels.index("volatile")])
left.set(xlabel="year", ylabel="chance of the volatile regime")
mj.plots.fan(runs, levels=0.5, ax=right).set(xlabel="quarters ahead", ylabel="per cent")
right.legend(loc=(0.42, 0.5), title="median; bands hold 50%")

picture = Path(sys.argv[1] if len(sys.argv) > 1 else ".", "macro.png")
picture.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(picture)
print(f"\nWrote {picture}")
