"""The values that a rule computes with: sums of terms in the variables of one step.

`System.from_equations` calls the user's rule with a `Now`, whose variables are `Terms`. They take
part in arithmetic as Pyomo's own variables do, beside numbers, NumPy arrays and *symbols*, which
are the user's Vars, mutable Params and expressions. Pyomo hands them each operation that it does
not know, so nothing here imports it.

What no system can state, such as a product of two states, gives an `Unfit`. That passes through all
further arithmetic, so that the error can name the equation in which it ends up.
"""

from __future__ import annotations

import difflib
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np

from pyomo_mjls.problem.reading.arrays import whole_number
from pyomo_mjls.problem.reading.entries import is_symbol, symbolic_array

_LONGEST_DELAY = 1000
"""Each step of a delay adds a state, and the matrices grow with the square of their number."""

_FOR_NONE = "Write 0 for what is absent or not measured."
_FOR_DATA = "Of data by time or by mode, take the entry for t and the mode."


class Variable(NamedTuple):
    """The value of a state "x", an input "u", a disturbance "d" or a noise "e", some steps ago."""

    letter: str
    name: Hashable
    delay: int = 0

    def __str__(self) -> str:
        return f"{self.name}[t-{self.delay}]" if self.delay else str(self.name)

    @property
    def axis(self) -> str:
        """The letter of the vector that holds it. Whatever is earlier is kept as a state."""
        return "x" if self.delay else self.letter


Product = tuple[Variable, ...]
"""One variable, or a state or an input and then the noise that multiplies it."""


class Terms:
    """constant + Σ coefficient · product. The constant may be a symbol, and no coefficient is."""

    __slots__ = ("coefficients", "constant")
    __hash__ = None  # type: ignore[assignment]  # so that Pyomo does not take it for a number

    def __init__(self, coefficients: Mapping[Product, float], constant: Any = 0.0) -> None:
        self.coefficients = coefficients
        self.constant = constant

    def __add__(self, other: Any) -> Terms:
        if _is_array(other):
            return NotImplemented
        other = as_terms(other)
        if isinstance(self, Unfit) or isinstance(other, Unfit):
            return self if isinstance(self, Unfit) else other
        total = dict(self.coefficients)
        for product, coefficient in other.coefficients.items():
            total[product] = total.get(product, 0.0) + coefficient
        return Terms(total, self.constant + other.constant)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Terms:
        return NotImplemented if _is_array(other) else self + -as_terms(other)

    def __rsub__(self, other: Any) -> Terms:
        return -self + other

    def __neg__(self) -> Terms:
        return self._scaled(-1.0)

    def __pos__(self) -> Terms:
        return self

    def __mul__(self, other: Any) -> Terms:
        if _is_array(other):
            return NotImplemented
        other = as_terms(other)
        if isinstance(self, Unfit) or isinstance(other, Unfit):
            return self if isinstance(self, Unfit) else other
        if not other.coefficients:
            return self._scaled(other.constant)
        products: dict[Product, float] = {}
        for first, a in self.coefficients.items():
            for second, b in other.coefficients.items():
                product = tuple(sorted(first + second, key=lambda factor: factor.axis == "e"))
                if [factor.axis for factor in product] not in (["x", "e"], ["u", "e"]):
                    return _not_linear(_written(product))
                products[product] = products.get(product, 0.0) + a * b
        # (a + p)(b + q) = pq + b (a + p) + a q, for the constants a and b.
        varying = Terms(other.coefficients)
        return Terms(products) + self._scaled(other.constant) + varying._scaled(self.constant)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Terms:
        if _is_array(other):
            return NotImplemented
        divisor = as_terms(other)
        if isinstance(divisor, Unfit) or divisor.coefficients:
            return divisor.__rtruediv__(self)
        return self._scaled(1 / divisor.constant)

    def __rtruediv__(self, other: Any) -> Terms:
        return self._nonlinear("a division by {}")

    def __pow__(self, exponent: Any) -> Terms:
        is_one = isinstance(exponent, int | float) and exponent == 1
        return self if is_one else self._nonlinear("a power of {}")

    def __rpow__(self, base: Any) -> Terms:
        return self._nonlinear("{} as an exponent")

    def __abs__(self) -> Terms:
        return self._nonlinear("abs({})")

    def nargs(self) -> int:
        """Tell Pyomo's ``quicksum`` that its total is more than one term, to be returned whole."""
        return 2

    def _has_no_value(self, *_: Any) -> NoReturn:
        """Refuse a test, a comparison or a function such as sin, which all need a number."""
        if isinstance(self, Unfit):
            raise ValueError(f"An equation {self.fault}")
        raise TypeError(
            f"{self} has no value when the equations are read, so they cannot branch on it, or "
            "take a max, a min or any other function of it that is not linear. Branch on t and the "
            "mode only. To keep a quantity within limits, use RobustBound."
        )

    __bool__ = __float__ = __int__ = __round__ = _has_no_value
    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _has_no_value

    def _scaled(self, factor: Any) -> Terms:
        """Return the terms times a number. A symbol is refused, since its value may change."""
        if isinstance(self, Unfit):
            return self
        if is_symbol(factor):
            return Unfit(
                f"multiplies {self} by the Pyomo expression {factor}, but the coefficients of a "
                "system are numbers. Vars and mutable Params can only be added. To use the present "
                "value, write pyomo.environ.value(...) of it, and build the system again whenever "
                "it changes."
            )
        scaled = {product: factor * value for product, value in self.coefficients.items()}
        return Terms(scaled, factor * self.constant)

    def _nonlinear(self, template: str) -> Terms:
        return self if isinstance(self, Unfit) else _not_linear(template.format(self))

    def __repr__(self) -> str:
        terms = [
            _written(product) if value == 1 else f"{value:g}*{_written(product)}"
            for product, value in self.coefficients.items()
        ]
        if is_symbol(self.constant) or self.constant or not terms:
            terms.append(str(self.constant))
        return terms[0] if len(terms) == 1 else f"({' + '.join(terms)})"


class Unfit(Terms):
    """A value that no system can state. Its `fault` completes "The equation ..." in an error."""

    __slots__ = ("fault",)

    def __init__(self, fault: str) -> None:
        super().__init__({})
        self.fault = fault

    def __repr__(self) -> str:
        return f"<a value that {self.fault}>"


class Now:
    """The variables of a step: ``now.name``, ``now["name"]`` and ``now.earlier("name", steps)``.

    `letters` has the letter of each name, as in a `Variable`. `delays` is updated with the most
    steps that each name is asked for.
    """

    __iter__ = None  # Python would otherwise iterate by now[0], now[1] and so on

    def __init__(self, letters: Mapping[Hashable, str], delays: dict[Hashable, int]) -> None:
        values = {name: Terms({(Variable(x, name),): 1.0}) for name, x in letters.items()}
        # Each is an attribute, unless that would hide the method. The other attributes have names
        # that no user's variable is likely to have.
        named = {name: values[name] for name in values.keys() - {"earlier"} if type(name) is str}
        vars(self).update(named, __values__=values, __letters__=letters, __delays__=delays)

    def __getitem__(self, name: Hashable) -> Terms:
        if name in self.__values__:
            return self.__values__[name]
        names = list(self.__values__)
        return Unfit(
            f"reads {name!r}, which is not among the states, inputs, disturbances and noises "
            f"{names}. {suggestion(name, names) or 'Declare it as one of those.'}"
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # NumPy, copy and the like ask for their protocols
            raise AttributeError(name)
        return self[name]

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise TypeError(f"now.{name} cannot be assigned to. Return the next values in a dict.")

    def earlier(self, name: Hashable, steps: int = 1) -> Terms:
        """Return the value that a variable had so many steps ago."""
        if isinstance(name, Terms):
            return Unfit(f"gives now.earlier the value {name}. Give it the name, in quotes.")
        if name not in self.__values__:
            return self[name]
        steps = whole_number(f"The steps in now.earlier({name!r}, steps)", steps)
        if steps > _LONGEST_DELAY:
            raise ValueError(
                f"now.earlier({name!r}, {steps}) must go back at most {_LONGEST_DELAY} steps, "
                "since each adds a state. Take longer steps."
            )
        self.__delays__[name] = max(self.__delays__[name], steps)
        return Terms({(Variable(self.__letters__[name], name, steps),): 1.0})

    def __repr__(self) -> str:
        return f"Now({', '.join(map(str, self.__values__))})"


def as_terms(value: Any) -> Terms:
    """Return terms as they are, and one number or symbol as a constant."""
    if isinstance(value, np.ndarray) and value.size == 1 and not np.ma.is_masked(value):
        value = value.item()
    if isinstance(value, Terms):
        return value
    if isinstance(value, float | int):
        return Terms({}, float(value))
    if value is NotImplemented:  # what Pyomo's functions return for a type that they do not know
        return _not_linear("a function such as sqrt or sin")
    if not (is_symbol(value) or np.isscalar(value)) or isinstance(value, str | complex):
        return Unfit(
            f"must be one number or linear expression, but holds the {type(value).__name__} "
            f"{value!s:.60}. {_FOR_NONE if value is None else _FOR_DATA}"
        )
    if _is_sum_of_numbers(value):
        return Terms({}, float(value()))
    return Terms({}, symbolic_array("A constant", value).item())


def suggestion(name: Any, names: list[Any]) -> str:
    """Return a question about the name that a misspelt one is nearest to, if any is near."""
    nearest = difflib.get_close_matches(str(name), list(map(str, names)), n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else ""


def _is_sum_of_numbers(value: Any) -> bool:
    """Say whether a value is an expression of numbers alone, as ``quicksum`` may start with."""
    is_sum = is_symbol(value) and type(value).__name__.endswith("SumExpression")
    return is_sum and not any(map(is_symbol, value.args))


def _is_array(value: Any) -> bool:
    """Say whether a value is a NumPy or pandas array, which does its arithmetic entry by entry."""
    return not isinstance(value, Terms | float) and bool(getattr(value, "ndim", 0))


def _written(product: Product) -> str:
    return "*".join(map(str, product))


def _not_linear(what: str) -> Unfit:
    return Unfit(
        f"is not linear: it holds {what}. Only a noise may multiply a state or an input. Linearise "
        "it, or let a mode stand for the factor that varies."
    )
