"""The public worst cases of a controller over its uncertainty set.

Each function validates its arguments, and hands them to the method that `choose` picks. The
specifications call the same functions to judge a solution, and share the argument checks below.

w is the trajectory of states and inputs. A *signal* is affine in w, and a *form* is a cost. Each
result has an upper bound, `certified`, and a value that some ζ of the set gives, `attained`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_mjls.control.arguments import numeric_form, numeric_signal
from pyomo_mjls.control.controller import AnyController, require_controller
from pyomo_mjls.methods.choose import Method, Quantity, choose
from pyomo_mjls.methods.noise_range import worst_over_range
from pyomo_mjls.problem import Form, MarkovChain, Piece, Signal, System
from pyomo_mjls.problem.reading.arrays import real_array, real_number, square_matrix, symmetric_part
from pyomo_mjls.problem.reading.labels import aligned_square, is_one_mode, mode_index
from pyomo_mjls.support.linalg import Array, Mask
from pyomo_mjls.worst_case.result import WorstCase, WorstCovariance, WorstPath

FORM_WITH_MAXIMA = "A form with sum_max or sum_abs"
"""What an error message calls such a form."""


def worst_average(controller: AnyController, form: Any, *, quick: bool = False) -> WorstCase:
    """Return the largest E[form(w)] over the uncertainty set.

    With a finite horizon, a known chain and no ``disturbance_delay``, it is exact for one ellipsoid
    and for a linear form. Otherwise `certified` is an upper bound from the S-lemma. With `quick`, a
    certificate that would cost as much as a design may be left out, and `certified` is then
    infinite.

    With an infinite horizon it is the long-run average or the discounted sum, and a loop that is
    not proven mean-square stable raises a ValueError.
    """
    method = _method(controller, Quantity.AVERAGE, "worst_average")
    form, _ = _quadratic_form(controller, form)
    return method.worst(controller, form, quick)


def worst_mean(controller: AnyController, form: Any, *, quick: bool = False) -> WorstCase:
    """Return the largest form(E[w]) over the uncertainty set. See `worst_average`.

    It needs a finite horizon, a known chain, and disturbances that cannot react to the modes.
    """
    method = _method(controller, Quantity.FORM_OF_MEAN, "worst_mean")
    _, (piece, *by_mode) = _quadratic_form(controller, form)
    if by_mode:
        raise ValueError(
            "form must not use by_mode here: the mean E[w] is taken over all modes, so it has "
            "none of its own. Use worst_average."
        )
    return method.worst(controller, piece, quick)


def worst_mean_entries(
    controller: AnyController, signal: Any, *, quick: bool = False
) -> list[WorstCase]:
    """Return the largest mean of each entry of a signal over the uncertainty set.

    With a finite horizon, a known chain and no ``disturbance_delay``, it is exact.

    For the smallest means, pass ``-signal`` and negate them. See `worst_average` for `quick`.
    """
    require_controller(controller)
    signal = numeric_signal(controller.system, signal)
    return choose(controller, Quantity.MEAN).worst(controller, signal, quick) if signal.size else []


def worst_covariance(
    controller: AnyController, signal: Any, bound: Any, *, scale: Any = None, quick: bool = False
) -> WorstCovariance:
    """Return how far Cov(signal) can exceed a bound over the uncertainty set.

    The measure is the largest eigenvalue of D (Cov - bound) D, so Cov ⪯ bound holds if it is at
    most zero. The diagonal D takes out the units: it divides each entry by the root of its bound
    or of its variance at the centre, whichever is larger.

    It is exact if the covariance does not depend on ζ, as with one mode, and for one entry with
    one ellipsoid. Otherwise `certified` comes from the matrix S-lemma.

    With an infinite horizon, Cov is the long-run average of each step's covariance, and a loop that
    is not proven mean-square stable raises a ValueError. With a finite horizon, it needs a known
    chain, and disturbances that cannot react to the modes.

    Parameters
    ----------
    controller : Controller
    signal : Signal of k entries
    bound : (k, k) array_like
        Symmetric. A vector is a diagonal, and a number a multiple of the identity.
    scale : float or (k,) array_like, optional
        Positive numbers by which D is to divide the entries instead.
    quick : bool
        As for `worst_average`.
    """
    method = _method(controller, Quantity.COVARIANCE, "worst_covariance")
    signal = numeric_signal(controller.system, signal)
    bound = _covariance_bound(signal, bound)
    roots = None if scale is None else real_array("scale", signal.entrywise("scale", scale))
    if roots is not None and (roots <= 0).any():
        raise ValueError(f"scale must be positive, but is {scale}. Pass typical deviations.")
    return method.worst(controller, signal, bound, roots, quick)


def worst_quantile(
    controller: AnyController, signal: Any, kappa: Any, *, quick: bool = False
) -> list[WorstCase]:
    """Return the largest mean + κ·standard deviation of each entry of a signal, over all ζ.

    It is exact if the variance does not depend on ζ, as with one mode. Otherwise `certified` adds
    the worst mean and the worst deviation, which different ζ may cause. It needs a finite horizon,
    a known chain, and disturbances that cannot react to the modes.

    Parameters
    ----------
    controller : Controller
    signal : Signal of k entries
    kappa : float or (k,) array_like
        Not negative.
    quick : bool
        As for `worst_average`.
    """
    method = _method(controller, Quantity.QUANTILE, "worst_quantile")
    signal = numeric_signal(controller.system, signal)
    kappas = real_array("kappa", signal.entrywise("kappa", kappa))
    if (kappas < 0).any():
        raise ValueError(
            f"kappa must not be negative, but is {kappas.min():g}. For a lower quantile, pass "
            "-signal and negate the results."
        )
    return method.worst(controller, signal, kappas, quick)


def worst_path_entries(
    controller: AnyController,
    signal: Any,
    when: Any = None,
    *,
    upper: Any = None,
    thorough: bool = True,
) -> list[WorstPath]:
    """Return the largest value of each entry of a signal, over every mode path and every ζ.

    It is exact while the paths are few enough to list: some thousands. Beyond that, `attained`
    comes from a search, and `certified` from the best envelopes for these gains: affine bounds on
    the state, each shared by the paths with the same last few modes. Normal noise is taken at its
    mean. A system's `Noise` is taken over its range, and each result then has the worst e_t as
    ``noise``. For the smallest values, pass ``-signal`` and negate the results.

    With an infinite horizon it is the largest value in any cycle, from the start on. `certified`
    then comes from an invariant set, and a loop that is not proven bounded raises a ValueError.
    Where the state hardly fades, as in a store, it covers a million steps.

    Parameters
    ----------
    controller : Controller
    signal : Signal of k entries
    when : mode or list of modes, optional
        As for `RobustBound`. An entry for which none of them can occur gives minus infinity.
    upper : float or (k,) array_like, optional
        Bounds that are to be certified. The same envelopes serve all entries, and are fitted so
        that the entries exceed these bounds as little as possible.
    thorough : bool
        If False, the search is short, and `certified` is infinite.
    """
    method = _method(controller, Quantity.PATH_MAXIMUM, "worst_path_entries")
    signal = numeric_signal(controller.system, signal)
    modes = read_when(controller.system.chain, when)
    upper = None if upper is None else signal.entrywise("upper", upper).astype(float)
    if not signal.size:
        return []
    return worst_over_range(method, controller, signal, modes, upper, thorough)


def worst_piecewise_average(
    controller: AnyController, form: Any, *, thorough: bool = True
) -> WorstCase:
    """Return the largest E[form(w)] over the uncertainty set, for a form with maxima.

    It is exact if ζ and the chain are known and the paths are few, and either no noise reaches a
    maximum, or it is normal and each maximum has two arguments. Otherwise `certified` comes from
    the best affine upper bounds on the maxima for these gains, or is infinite if not `thorough`.
    """
    method = _method(controller, Quantity.PIECEWISE_AVERAGE, FORM_WITH_MAXIMA)
    form, _ = numeric_form(controller.system, form)
    return method.worst(controller, form, thorough)


def worst_cvar(
    controller: AnyController, form: Any, risk: float, *, thorough: bool = True
) -> WorstCase:
    """Return the largest mean of a form over its worst share `risk` of outcomes, over all ζ.

    The form is linear or piecewise linear. The result is exact if ζ and the chain are known and the
    paths are few, unless noise reaches a maximum or is not normal. Otherwise `certified` comes from
    the best affine upper bounds on the form for these gains, or is infinite if not `thorough`.
    """
    method = _method(controller, Quantity.CVAR, "worst_cvar")
    form, _ = numeric_form(controller.system, form)
    risk = read_risk(risk)
    require_piecewise_linear(form, controller.system)
    return method.worst(controller, form, risk, thorough)


def read_when(chain: MarkovChain, when: Any) -> Mask:
    """Return the keyword ``when``, which is None, a mode or several, as a mask over the modes."""
    if when is None:
        return np.ones(chain.n_modes, bool)
    modes = [when] if is_one_mode(chain.labels, when) else list(when)
    if not modes:
        raise ValueError(
            f"when must name at least one of the modes {list(chain.labels)}, but is empty. Leave "
            "it out to bound the signal in every mode."
        )
    return np.isin(range(chain.n_modes), [mode_index(chain.labels, mode, "when") for mode in modes])


def read_risk(risk: Any) -> float:
    """Return the keyword ``risk`` of a CVaR."""
    risk = real_number("risk", risk)
    if not 0 < risk <= 1:
        raise ValueError(
            f"risk must lie above 0 and be at most 1, but is {risk:g}. It is the share of outcomes "
            "in the tail: write 0.1 for the worst 10%. For the worst case itself, use RobustBound."
        )
    return risk


def require_piecewise_linear(form: Form, system: System) -> None:
    """Raise if a form holds squares."""
    if any(piece.squares.size for piece in form.pieces(system)):
        raise ValueError(
            "form must be linear or piecewise linear for a CVaR, but holds squares. Use sum_abs or "
            "sum_max in their place, or bound their mean with RobustAverageQuadratic."
        )


def _quadratic_form(controller: AnyController, given: Any) -> tuple[Form, Sequence[Piece]]:
    """Return a form without maxima, and its pieces. All but the first count in one mode only."""
    form, pieces = numeric_form(controller.system, given)
    if form.has_maxima:
        raise ValueError(
            "form must be quadratic here, but holds sum_max or sum_abs. Use verify, or "
            "worst_piecewise_average."
        )
    return form, pieces


def _covariance_bound(signal: Signal, value: Any) -> Array:
    """Return the user's bound as a symmetric matrix, in the order of the signal's entries."""
    k = signal.size
    if not k:
        raise ValueError("signal must have at least one entry, but is empty.")
    matrix = square_matrix("bound", aligned_square("bound", value, signal.names), k)
    return symmetric_part("bound", matrix)


def _method(controller: Any, quantity: Quantity, what: str) -> Method:
    """Return the method for a quantity. `what` names the caller in the error if there is none."""
    require_controller(controller)
    return choose(controller, quantity, what)
