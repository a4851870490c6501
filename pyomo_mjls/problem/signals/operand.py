"""How signals and forms behave among the operators of NumPy, SciPy, pandas and Pyomo.

Signals are affine maps of a trajectory, and forms are costs on it. In ``array @ signal`` or
``param + signal`` the left operand is asked first, and would treat the signal as a sequence or as a
number. `Operand` makes each library defer to the signal's own reflected method. It also refuses the
operators that have no meaning here, with a message that names the remedy.
"""

from __future__ import annotations

from typing import Any, NoReturn

from pyomo_mjls.problem.reading.entries import boxed


class Operand:
    """Base of the objects that arrays and Pyomo expressions must hand their arithmetic to."""

    __array_ufunc__ = None  # NumPy's operators then return NotImplemented
    __pandas_priority__ = 5000  # above that of a DataFrame, which is 4000
    # Pyomo must not register this type as a number, which it does only if the type is hashable and
    # comparable with zero.
    __hash__ = None  # type: ignore[assignment]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        # An object array of shape () that holds self. A SciPy sparse array defers to such a value.
        return boxed(self)

    def __bool__(self) -> bool:
        # Python would otherwise ask for the length, which a scalar signal refuses.
        return True

    def __pos__(self) -> Any:
        return self

    def nargs(self) -> int:
        """Tell Pyomo's ``quicksum`` that its total is more than one term, to be returned whole."""
        return 2

    def __pow__(self, _: Any) -> NoReturn:
        raise TypeError(f"{self!r} has no powers. For a signal's square, use sum_squares(signal).")

    def __abs__(self) -> NoReturn:
        raise TypeError(
            f"{self!r} has no absolute value. Bound a signal from both sides, with RobustBound "
            "for a trajectory or Box for the uncertainty. For a cost, use sum_abs(signal)."
        )

    def _no_comparison(self, _: Any) -> NoReturn:
        """Refuse a comparison that no specification takes as its ``expr``."""
        raise TypeError(
            f"{self!r} cannot be compared in this way. Signals of the states and inputs take <=, "
            ">= and ==, for the expr of a RobustBound, a RobustMeanBound or a ChanceConstraint. "
            "Bound a cost with RobustAverageQuadratic, and the uncertainty with a set such as Box "
            "or Polytope."
        )

    def __le__(self, other: Any) -> Any:
        self._no_comparison(other)

    __lt__ = __gt__ = __ge__ = __eq__ = __ne__ = __le__
