"""Bounds on the tails of distributions, as a few linear pieces.

They keep the bounds on noisy maxima and on the CVaR linear. Each function that is bounded here is
convex, so its chords lie above it, and a bound by chords is safe. n is a standard normal variable,
φ its density and Φ its distribution function. With t = μ / σ, E(μ + σ n)⁺ = σ (t Φ(t) + φ(t)).
"""

from __future__ import annotations

import enum

import numpy as np
from scipy import special

from pyomo_mjls.support.linalg import Array

_CRITICAL_RATIO = 0.6120031809624809
"""The t with φ(t) = 2 t Φ(-t). It maximises t E(n - t)⁺ for a standard normal n."""


class Family(enum.Enum):
    """What is known of a noise, besides that it has mean zero on each mode path."""

    NORMAL = "it is normal"
    MIXTURE = "it is normal on each mode path"
    ANY = "nothing"


def positive_part(family: Family) -> tuple[Array, Array]:
    """Return α and β for a bound on E(μ + noise)⁺, for a noise of deviation σ.

    They have an entry for each linear piece. For a normal, the mean is at most max(α μ + β σ), and
    within σ / 300 of that. Otherwise σ may differ by mode path, and the mean is at most
    max(α μ + β λ) + σ² / 4λ for every λ > 0, which needs only the mean of σ² over the paths.
    """
    if family is Family.ANY:
        # For λ = 1. The parabola (x + 1)² / 4 lies above x⁺, and its mean is ((μ + 1)² + σ²) / 4.
        # Beyond μ = ±1 a shifted one serves. The best λ gives Scarf's (μ + √(μ² + σ²)) / 2.
        mu = np.linspace(-1, 1, 9)
        value = (mu + 1) ** 2 / 4
    elif family is Family.NORMAL:
        # For σ = 1. The knots are closest near 0, where the curvature is greatest.
        mu = 1.6 * np.sinh(np.linspace(-1.5, 1.5, 21))
        value = mu * special.ndtr(mu) + _density(mu)
    else:
        # For λ = 1, bound the largest E(μ + σ n)⁺ - σ² / 4 over σ. It is at σ = 2 φ(t), with
        # t = μ / σ, and beyond t = ±_CRITICAL_RATIO at σ = 0.
        t = np.array([-_CRITICAL_RATIO, 0.0, _CRITICAL_RATIO])
        mu = 2 * t * _density(t)
        value = mu * special.ndtr(t) + _density(t) ** 2
    # The chords between the knots, and the slopes 0 and 1 of the asymptotes beyond them.
    slopes = np.concatenate([[0.0], np.diff(value) / np.diff(mu), [1.0]])
    heights = np.append(value[0], value) - slopes * np.append(mu[0], mu)
    if family is not Family.NORMAL:
        # The outer pieces are 0 and μ. A β of -1e-17 would let a huge λ make the bound negative.
        heights[[0, -1]] = 0.0
    return slopes, heights


def noise_factor(risk: float, family: Family) -> float:
    """Return the largest CVaR of a noise of variance 1 in a family.

    For a normal it is φ(Φ⁻¹(risk)) / risk. At a small risk a mixture is worse: it is zero most of
    the time, and keeps all its variance for a rare wide normal. With t = `_CRITICAL_RATIO`,
    E(σ n - τ)⁺ ≤ σ² t φ(t) / 2τ, and the least τ + t φ(t) / (2 τ risk) is √(2 t φ(t) / risk).
    The worst of all laws has two values, and the CVaR √((1 - risk) / risk).
    """
    if family is Family.ANY:
        return float(np.sqrt((1 - risk) / risk))
    if family is Family.NORMAL or risk >= special.ndtr(-_CRITICAL_RATIO):
        return float(_density(special.ndtri(risk)) / risk)
    return float(np.sqrt(2 * _CRITICAL_RATIO * _density(_CRITICAL_RATIO) / risk))


def exponential() -> tuple[Array, Array, float]:
    """Return α, β and a limit, such that exp(x) ≤ max(α x + β) for all x up to the limit.

    The chords are short near 0, since over a long horizon each step's exponent is small. The first
    piece is a constant, which serves below the first knot.
    """
    x = 0.3 * np.sinh(0.3 * np.arange(-12, 14))
    slopes = np.append(0.0, np.diff(np.exp(x)) / np.diff(x))
    return slopes, np.exp(x) - slopes * x, float(x[-1])


def _density(t: Array | float) -> Array:
    """Return φ(t)."""
    return np.exp(-np.square(t) / 2) / np.sqrt(2 * np.pi)
