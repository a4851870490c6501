"""What ``<=``, ``>=`` and ``==`` make of a signal: the ``expr`` of a specification."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NoReturn

from pyomo_mjls.problem.signals.data import SignalData


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """lower ≤ signal ≤ upper. The ends are as the user wrote them, and None if there is none."""

    signal: SignalData
    lower: Any = None
    upper: Any = None
    is_equality: bool = False

    __array_ufunc__ = None  # NumPy then leaves ``array <= comparison`` to be refused here

    def _refuse(self, *_: Any) -> NoReturn:
        """Refuse a test. Python reads a <= b <= c as (a <= b) and (b <= c), and would drop one."""
        raise TypeError(
            f"A comparison of {self.signal!r} is neither true nor false, so it cannot be chained, "
            "as in 0 <= u <= 1, or tested. Give one comparison as the expr of a RobustBound, a "
            "RobustMeanBound or a ChanceConstraint. For two sides, give signal, lower and upper."
        )

    __bool__ = __le__ = __ge__ = __lt__ = __gt__ = __and__ = __or__ = _refuse

    def __repr__(self) -> str:
        return (
            f"<Comparison of {self.signal!r}, for the expr of a RobustBound, a RobustMeanBound or "
            "a ChanceConstraint>"
        )
