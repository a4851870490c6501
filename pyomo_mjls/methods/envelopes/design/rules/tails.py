"""Bounds on the tails of distributions, as a few linear pieces.

They keep the bounds on noisy maxima and on the CVaR linear. Each function that is bounded here is
convex, so its chords lie above it, and a bound by chords is safe. n is a standard normal variable,
φ its density and Φ its distribution function. With t = μ / σ, E(μ + σ n)⁺ = σ (t Φ(t) + φ(t)).
"""

from __future__ import annotations

import numpy as np
from scipy import special

from pyomo_mjls.support.linalg import Array

_CRITICAL_RATIO = 0.6120031809624809
"""The t with φ(t) = 2 t Φ(-t). It maximises t E(n - t)⁺ for a standard normal n."""


def positive_part(*, normal: bool) -> tuple[Array, Array]:
    """Return α and β for a bound on E(μ + σ n)⁺, with n standard normal.

    They have an entry for each linear piece. If `normal`, σ is one number. The mean is then at most
    max(α μ + β σ), and within σ / 300 of that. Otherwise σ differs by mode path, and the mean is at
    most max(α μ + β λ) + σ² / 4λ for every λ > 0, which needs only the mean of σ² over the paths.
    """
    if normal:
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
    if not normal:
        # The outer pieces are 0 and μ. A β of -1e-17 would let a huge λ make the bound negative.
        heights[[0, -1]] = 0.0
    return slopes, heights


def noise_factor(risk: float, *, normal: bool) -> float:
    """Return the largest CVaR of a noise of variance 1: a normal, or a mixture of centred ones.

    For a normal it is φ(Φ⁻¹(risk)) / risk. At a small risk a mixture is worse: it is zero most of
    the time, and keeps all its variance for a rare wide normal. With t = `_CRITICAL_RATIO`,
    E(σ n - τ)⁺ ≤ σ² t φ(t) / 2τ, and the least τ + t φ(t) / (2 τ risk) is √(2 t φ(t) / risk).
    """
    if normal or risk >= special.ndtr(-_CRITICAL_RATIO):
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
