"""Forms: convex functions of a system's trajectory w = (x_0..x_N, u_0..u_{N-1}).

A `Form` is the cost in a specification. With θ_t the mode at time t, it is

    f(w) + Σ_t f_{t,θ_t}(x_t, u_t, x_{t+1}),

where each f is a sum of squares, linear terms and maxima of *signals*, the affine functions of w.
The operators only record these summands and their weights. `Form.pieces` merges those of each f
into a `Piece`, for a given system, whose `Layout` says what the modes are and where each x_t and
u_t lies in w. Unlike the paper's w and `System.w`, the w of this module includes x_0.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_mjls.problem.forms.pieces import Piece, Terms
from pyomo_mjls.problem.plant.system import System
from pyomo_mjls.problem.reading.arrays import (
    diagonal_factor,
    psd_factor,
    psd_matrix,
    real_array,
    real_number,
    whole_number,
)
from pyomo_mjls.problem.reading.entries import shape_of, symbolic_array
from pyomo_mjls.problem.reading.labels import aligned_square, in_mode_order
from pyomo_mjls.problem.reading.sums import WeightedSum
from pyomo_mjls.problem.signals.layout import Layout
from pyomo_mjls.problem.signals.operand import Operand
from pyomo_mjls.problem.signals.signal import Signal, as_signal
from pyomo_mjls.problem.sizes import trajectory_sizes


class _ByMode(NamedTuple):
    """The arguments of `by_mode`, kept as given until a system says what the modes are.

    ``keys`` are the modes of ``forms`` if these came as a dict, and None if they came in order.
    """

    time: int
    forms: tuple[Terms, ...]
    keys: tuple[Any, ...] | None

    def mapped(self, function: Callable[[Terms], Terms]) -> _ByMode:
        """Return the choice with a function applied to the terms of each mode."""
        return self._replace(forms=tuple(map(function, self.forms)))

    def scaled(self, factor: float) -> _ByMode:
        """Return the choice with the terms of each mode times a number."""
        return self.mapped(lambda terms: terms.scaled(factor))

    def resolved(self, layout: Layout) -> tuple[int, list[Terms]]:
        """Return the time t, counted from 0, and the forms in the order of the modes.

        Raise unless each mode has one form, which reads only x_t, u_t and x_{t+1}.
        """
        t = layout.time("by_mode", self.time)
        forms = list(self.forms)
        if self.keys is not None:
            by_key = dict(zip(self.keys, forms, strict=True))
            forms = in_mode_order("by_mode's forms", by_key, layout.labels)
        if len(forms) != len(layout.labels):
            raise ValueError(
                f"by_mode at time {t} needs one form for each of the {len(layout.labels)} modes, "
                f"but has {len(forms)}."
            )
        allowed = np.r_[layout.x(t), layout.u(t), layout.x(t + 1)]
        for label, form in zip(layout.labels, forms, strict=True):
            for signal in form.signals():
                columns = signal.matrix.indices[signal.matrix.data != 0]
                if outside := set(columns.tolist()).difference(allowed.tolist()):
                    raise ValueError(
                        f"by_mode at time {t} may read only x[{t}], u[{t}] and x[{t + 1}], but the "
                        f"form for mode {label!r} reads {layout.trajectory_name(min(outside))}. To "
                        "use an earlier value, add a state that remembers it."
                    )
        return t, forms


@dataclass(frozen=True, eq=False, repr=False)
class Form(Operand):
    """A convex function of a system's trajectory: quadratic, piecewise linear or their sum.

    Forms come from `sum_squares`, `quad_form`, `sum_max`, `sum_abs` and `by_mode`. They can be
    added to each other, to scalar signals, to numbers and to linear Pyomo expressions, and scaled
    by numbers that are not negative.
    """

    _layout: Layout | None = None  # None while the form holds only constants
    _sum: WeightedSum[Terms | _ByMode] = field(default_factory=lambda: WeightedSum([]))
    # These two let a negative factor be refused at once, without reading the sum.
    _has_squares: bool = False
    _has_maxima: bool = False
    _pieces: dict[Layout, tuple[Piece, ...]] = field(default_factory=dict, init=False)  # a cache

    @property
    def has_maxima(self) -> bool:
        """Whether the form holds `sum_max` or `sum_abs`."""
        return any(terms.maxima for terms in self._all_terms())

    def pieces(self, system: System) -> tuple[Piece, ...]:
        """Return the form as a sum of pieces, each with its square completed.

        The first piece counts whatever the modes are. One more follows for each time t and mode i
        that `by_mode` covers, and counts only when θ_t = i.
        """
        layout = system.layout
        if self._layout is not None:
            self._layout.require_same(layout, "form")
        if layout not in self._pieces:
            conditional: dict[tuple[int, int], list[Terms]] = {}
            for choice in self._by_mode:
                t, forms = choice.resolved(layout)
                for mode, terms in enumerate(forms):
                    conditional.setdefault((t, mode), []).append(terms)
            sizes = trajectory_sizes(system)
            self._pieces[layout] = (
                self._terms.piece(layout, sizes),
                *(
                    Terms.joined(conditional[key]).piece(layout, sizes, *key)
                    for key in sorted(conditional)
                ),
            )
        return self._pieces[layout]

    def with_values(self, value: Callable[[Any], float]) -> Form:
        """Return the form with ``value(symbol)`` in the place of each Pyomo expression."""
        # Only an array of objects can hold an expression.
        if not any(
            array.dtype == object
            for terms in self._all_terms()
            for array in (*terms.constants, *(signal.offset for signal in terms.signals()))
        ):
            return self
        return self._mapped(lambda terms: terms.with_values(value))

    def split(self) -> tuple[Form, Form]:
        """Return the form as a sum of two: its quadratic and linear terms, and its maxima.

        The linear term that `sum_max` takes out of its maxima belongs to the first.
        """
        quadratic = self._mapped(lambda terms: terms._replace(maxima=()))
        return quadratic, self._mapped(lambda terms: Terms(maxima=terms.maxima))

    def slope(self) -> Form:
        """Return the linear terms alone, without squares, maxima or any constant."""

        def linear(terms: Terms) -> Terms:
            return Terms(linear=tuple(signal.without_offset() for signal in terms.linear))

        return self._mapped(linear)

    def __add__(self, other: Any) -> Form:
        other = as_form(other, "What is added to a form")
        return Form(
            _common_layout([self, other]),
            WeightedSum([(1.0, self._sum), (1.0, other._sum)]),
            self._has_squares or other._has_squares,
            self._has_maxima or other._has_maxima,
        )

    def __radd__(self, other: Any) -> Form:
        return as_form(other, "What is added to a form") + self

    def __sub__(self, other: Any) -> Form:
        return self + -as_form(other, "What is subtracted from a form")

    def __rsub__(self, other: Any) -> Form:
        return -self + other

    def __neg__(self) -> Form:
        return self * -1

    def __mul__(self, other: Any) -> Form:
        factor = real_number("A form's multiplier", other)
        if factor < 0:
            self._require_linear(factor)
        return Form(
            self._layout,
            WeightedSum([(factor, self._sum)]),
            self._has_squares and factor > 0,
            self._has_maxima and factor > 0,
        )

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Form:
        return self * (1 / real_number("A form's divisor", other))

    def __repr__(self) -> str:
        squares = sum(signal.size for signal in self._terms.squares)
        maxima = sum(map(len, self._terms.maxima))
        is_shown = {
            f"{squares} squares": squares or not maxima,
            f"{maxima} maxima": maxima,
            "a linear part": self._terms.linear,
            f"{len(self._by_mode)} terms by mode": self._by_mode,
        }
        return f"<Form with {', '.join(part for part in is_shown if is_shown[part])}>"

    @cached_property
    def _terms(self) -> Terms:
        """The terms that always count, each scaled by its weight."""
        summands = self._sum.terms()
        return Terms.joined([own.scaled(w) for w, own in summands if isinstance(own, Terms)])

    @cached_property
    def _by_mode(self) -> tuple[_ByMode, ...]:
        """The terms that depend on a mode, each scaled by its weight."""
        return tuple(own.scaled(w) for w, own in self._sum.terms() if isinstance(own, _ByMode))

    def _require_linear(self, factor: float) -> None:
        """Raise if a negative factor would make the form concave."""
        if self._has_maxima:
            what = "sum_max or sum_abs"
            remedy = "For -min(a, b), write sum_max(-a, -b)"
        elif self._has_squares:
            what = "a square"
            remedy = "If the total is convex, write it as one quad_form"
        else:
            return
        raise ValueError(
            f"A form must be convex, but subtracting {what} or scaling it by a negative "
            f"number ({factor:g}) makes it concave. {remedy}."
        )

    def _all_terms(self) -> list[Terms]:
        """Return the terms that always count, and those of each mode in each `by_mode`."""
        return [self._terms, *(terms for choice in self._by_mode for terms in choice.forms)]

    def _mapped(self, function: Callable[[Terms], Terms]) -> Form:
        """Return the form with a function applied to each of `_all_terms`."""
        conditional = tuple(choice.mapped(function) for choice in self._by_mode)
        return form_of(self._layout, function(self._terms), conditional)


def form_of(layout: Layout | None, terms: Terms, choices: tuple[_ByMode, ...] = ()) -> Form:
    """Return the sum of terms that always count, and of some that depend on a mode."""
    every = [terms, *(own for choice in choices for own in choice.forms)]
    return Form(
        layout,
        WeightedSum([(1.0, terms), *((1.0, choice) for choice in choices)]),
        _has_squares=any(signal.size for own in every for signal in own.squares),
        _has_maxima=any(own.maxima for own in every),
    )


def as_form(value: Any, name: str = "form") -> Form:
    """Return a form, a signal with one entry, a number or a Pyomo expression as a form."""
    if isinstance(value, Form):
        return value
    if isinstance(value, Signal):
        value.require_trajectory(None, name)  # it must read w, of any system, and no disturbance
        if value.size != 1:
            raise ValueError(
                f"{name} must be a scalar, but is a signal of shape {value.shape}. "
                "Use signal.sum(), weights @ signal or sum_squares(signal)."
            )
        return form_of(value.layout, Terms(linear=(value,)))
    constant = symbolic_array(name, value)
    if constant.size != 1:
        raise ValueError(f"{name} must be a scalar, but has shape {constant.shape}.")
    return form_of(None, Terms(constants=(constant.ravel(),)))


def sum_squares(signal: Any) -> Form:
    """Return the form ‖signal‖², for a signal or a list of signals."""
    signal = as_signal(signal, "The argument of sum_squares")
    signal.require_trajectory(None, "The argument of sum_squares")
    return form_of(signal.layout, Terms(squares=(signal,)))


def quad_form(signal: Any, weight: Any) -> Form:
    """Return the form signal' · weight · signal.

    Parameters
    ----------
    signal : Signal of k entries
    weight : (k, k) array_like
        Symmetric and positive semidefinite, so that the form is convex. A vector is a diagonal,
        and a number a multiple of the identity. For a signal over time, such as ``x[1:]``, it
        may also be the weight of one step, or a stack (steps, n, n) of a weight for each.
    """
    signal = as_signal(signal, "The signal of quad_form")
    signal.require_trajectory(None, "The signal of quad_form")
    name = "The weight of a convex quad_form"
    n = len(signal.step_names)  # the entries in a step, or 0 if the signal is no stack of steps
    shape = shape_of(name, weight)
    for_one_step = 0 < n < signal.size and shape in ((n,), (n, n))
    # Put a labelled weight in the order of the entries that it weighs.
    weight = aligned_square(name, weight, signal.step_names if for_one_step else signal.meaning)
    weight = real_array(name, weight)
    # With weight = L'L, the form is ‖L signal‖².
    if n and weight.shape == (signal.size // n, n, n):
        factor = sparse.block_diag([psd_factor(psd_matrix(name, step, n)) for step in weight])
    elif for_one_step:
        return sum_squares(signal.each_step(psd_factor(psd_matrix(name, weight, n))))
    elif (factor := diagonal_factor(weight, signal.size)) is None:
        factor = psd_factor(psd_matrix(name, weight, signal.size))
    return sum_squares(factor @ signal if signal.size else signal)


def by_mode(t: int, forms: Iterable[Any] | Mapping[Any, Any]) -> Form:
    """Return the form that is ``forms[i]`` when θ_t = i.

    Parameters
    ----------
    t : int
        A time from 0 to N-1. A negative one counts from the end.
    forms : list by mode, or dict by label
        One form for each mode. They may read x_t, u_t and x_{t+1} only.
    """
    t = whole_number("The time of by_mode", t, minimum=-(2**62))  # the range is checked later
    if isinstance(forms, Operand) or not isinstance(forms, Iterable):
        raise TypeError(f"by_mode's forms must be a list by mode or a dict, but is {forms!r}.")
    items = dict(forms.items()) if hasattr(forms, "items") else dict(enumerate(forms))
    mode_forms = [as_form(form, f"by_mode's form for mode {key!r}") for key, form in items.items()]
    if any(form._by_mode for form in mode_forms):
        raise ValueError(
            "by_mode cannot be nested: each term may depend on the mode at one time only. To "
            "depend on two, use a chain whose modes are pairs."
        )
    keys = tuple(items) if hasattr(forms, "items") else None
    choice = _ByMode(t, tuple(form._terms for form in mode_forms), keys)
    layout = _common_layout(mode_forms)
    if layout is not None:
        choice.resolved(layout)  # only to raise, so that a mistake shows on the line that made it
    return form_of(layout, Terms(), (choice,))


def _common_layout(forms: list[Form]) -> Layout | None:
    """Return the layout of the one system that the forms read, or None if all are constants."""
    layouts = [form._layout for form in forms if form._layout is not None]
    for layout in layouts[1:]:
        layouts[0].require_same(layout, "A sum of forms")
    return layouts[0] if layouts else None
