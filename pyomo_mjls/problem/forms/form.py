"""Forms: convex quadratic functions of a system's trajectory."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_mjls.problem.forms.squares import completed
from pyomo_mjls.problem.plant.system import System
from pyomo_mjls.problem.reading.arrays import (
    SymbolicArray,
    psd_factor,
    psd_matrix,
    real_number,
    whole_number,
)
from pyomo_mjls.problem.reading.labels import aligned_square, in_mode_order
from pyomo_mjls.problem.reading.symbols import product, symbolic_array, with_values
from pyomo_mjls.problem.signals.layout import Layout, time_index
from pyomo_mjls.problem.signals.operand import Operand
from pyomo_mjls.problem.signals.signal import Signal, as_signal, concatenate
from pyomo_mjls.problem.sizes import trajectory_sizes


@dataclass(frozen=True, eq=False)
class Piece:
    """The term ‖squares‖² + linear of a form, which counts only when θ_time = mode.

    ``time`` and ``mode`` (a position, not a label) are None for the term that always counts.
    ``squares`` may have no rows, and ``linear`` is a scalar whose offset is the constant.
    """

    squares: Signal
    linear: Signal
    time: int | None = None
    mode: int | None = None


class _Switch(NamedTuple):
    """The arguments of `by_mode`, kept as given until a system says what the modes are."""

    time: int
    forms: tuple[Form, ...]
    keys: tuple[Any, ...] | None

    def mapped(self, function: Callable[[Form], Form]) -> _Switch:
        return self._replace(forms=tuple(map(function, self.forms)))

    def resolved(self, layout: Layout) -> tuple[int, list[Form]]:
        """Return the time, and the forms in the order of the modes."""
        t = time_index("by_mode", self.time, layout.horizon)
        forms = list(self.forms)
        if self.keys is not None:
            by_key = dict(zip(self.keys, forms, strict=True))
            forms = in_mode_order("by_mode's forms", by_key, layout.labels)
        if len(forms) != len(layout.labels):
            raise ValueError(
                f"by_mode at time {t} needs one form for each of the {len(layout.labels)} modes, "
                f"but has {len(forms)}."
            )
        allowed = np.zeros(layout.width, dtype=bool)
        allowed[layout.x(t)] = allowed[layout.u(t)] = allowed[layout.x(t + 1)] = True
        for label, form in zip(layout.labels, forms, strict=True):
            for signal in form._squares + form._linear:
                read = signal.matrix.nonzero()[1]
                if not allowed[read].all():
                    raise ValueError(
                        f"by_mode at time {t} may read only x[{t}], u[{t}] and x[{t + 1}], but the "
                        f"form for mode {label!r} reads "
                        f"{layout.trajectory_name(read[~allowed[read]][0])}. To use an earlier "
                        "value, add a state that remembers it."
                    )
        return t, forms


@dataclass(frozen=True, eq=False, repr=False)
class Form(Operand):
    """A convex quadratic function of a system's trajectory.

    Forms come from `sum_squares`, `quad_form` and `by_mode`. They can be added to each other, to
    scalar signals, to numbers and to linear Pyomo expressions, and scaled by numbers that are not
    negative.
    """

    # Terms are only collected here and merged in `pieces`, which keeps long sums cheap.
    _layout: Layout | None = None
    _squares: tuple[Signal, ...] = ()
    _linear: tuple[Signal, ...] = ()
    _constants: tuple[SymbolicArray, ...] = ()
    _switches: tuple[_Switch, ...] = ()

    def pieces(self, system: System) -> tuple[Piece, ...]:
        """Return the form as a sum of pieces, each with its square completed.

        The first piece always counts. One more follows for each time and mode of `by_mode`.
        """
        if self._layout is not None:
            self._layout.require_same(system.layout, "form")
        conditional: dict[tuple[int, int], Form] = {}
        for switch in self._switches:
            t, forms = switch.resolved(system.layout)
            for mode, form in enumerate(forms):
                conditional[t, mode] = conditional.get((t, mode), Form()) + form
        sizes = trajectory_sizes(system)
        return (
            Piece(*completed(*self._merged(system.layout), sizes)),
            *(
                Piece(*completed(*conditional[key]._merged(system.layout), sizes), *key)
                for key in sorted(conditional)
            ),
        )

    def with_values(self, value: Callable[[Any], float]) -> Form:
        """Return the form with ``value(symbol)`` in the place of each Pyomo expression."""
        return Form(
            self._layout,
            tuple(signal.with_values(value) for signal in self._squares),
            tuple(signal.with_values(value) for signal in self._linear),
            tuple(with_values(constant, value) for constant in self._constants),
            tuple(switch.mapped(lambda form: form.with_values(value)) for switch in self._switches),
        )

    def __add__(self, other: Any) -> Form:
        other = as_form(other, "What is added to a form")
        return Form(
            _common_layout([self, other]),
            self._squares + other._squares,
            self._linear + other._linear,
            self._constants + other._constants,
            self._switches + other._switches,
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
        if factor < 0 and any(signal.size for signal in self._squares):
            raise ValueError(
                "A form must be convex, but subtracting a square or scaling it by a negative "
                f"number ({factor:g}) makes it concave. If the total is convex, write it as one "
                "quad_form(signal, weight)."
            )
        return Form(
            self._layout,
            tuple(math.sqrt(factor) * signal for signal in self._squares) if factor > 0 else (),
            tuple(factor * signal for signal in self._linear),
            tuple(product(np.array([[factor]]), constant) for constant in self._constants),
            tuple(switch.mapped(lambda form: form * factor) for switch in self._switches),
        )

    def __rmul__(self, other: Any) -> Form:
        return self * other

    def __truediv__(self, other: Any) -> Form:
        return self * (1 / real_number("A form's divisor", other))

    def __repr__(self) -> str:
        parts = [f"{sum(signal.size for signal in self._squares)} squares"]
        parts += ["a linear part"] * bool(self._linear)
        parts += [f"{len(self._switches)} terms by mode"] * bool(self._switches)
        return f"<Form with {', '.join(parts)}>"

    def _merged(self, layout: Layout) -> tuple[Signal, Signal]:
        """Return all the squared rows as one signal, and all the rest as one scalar."""
        nothing = Signal(layout, sparse.csr_array((0, layout.width)), np.zeros(0), (0,))
        linear = concatenate([nothing, *self._linear, *self._constants]).sum()
        return concatenate([nothing, *self._squares]), linear


def as_form(value: Any, name: str = "form") -> Form:
    """Return a form, a signal with one entry, a number or a Pyomo expression as a form."""
    if isinstance(value, Form):
        return value
    if isinstance(value, Signal):
        value.require_trajectory(None, name)
        if value.size != 1:
            raise ValueError(
                f"{name} must be a scalar, but is a signal of shape {value.shape}. "
                "Use signal.sum(), weights @ signal or sum_squares(signal)."
            )
        return Form(value.layout, _linear=(value,))
    constant = symbolic_array(name, value)
    if constant.size != 1:
        raise ValueError(f"{name} must be a scalar, but has shape {constant.shape}.")
    return Form(_constants=(constant.ravel(),))


def sum_squares(signal: Any) -> Form:
    """Return the form ‖signal‖², for a signal or a list of signals."""
    signal = as_signal(signal, "The argument of sum_squares")
    signal.require_trajectory(None, "The argument of sum_squares")
    return Form(signal.layout, _squares=(signal,))


def quad_form(signal: Any, weight: Any) -> Form:
    """Return the form signal' · weight · signal.

    Parameters
    ----------
    signal : Signal of k entries
    weight : (k, k) array_like
        Symmetric and positive semidefinite, so that the form is convex. A vector is a diagonal,
        and a number a multiple of the identity.
    """
    signal = as_signal(signal, "The signal of quad_form")
    signal.require_trajectory(None, "The signal of quad_form")
    name = "The weight of a convex quad_form"
    weight = psd_matrix(name, aligned_square(name, weight, signal.names), signal.size)
    return sum_squares(psd_factor(weight) @ signal)


def by_mode(t: int, forms: Iterable[Any] | Mapping[Any, Any]) -> Form:
    """Return the form that is ``forms[i]`` when θ_t = i.

    Parameters
    ----------
    t : int
        A time from 0 to N-1. A negative one counts from the end.
    forms : list by mode, or dict by label
        One form for each mode. They may read x_t, u_t and x_{t+1} only.
    """
    t = whole_number("The time of by_mode", t, minimum=-(2**62))
    if isinstance(forms, Operand) or not isinstance(forms, Iterable):
        raise TypeError(f"by_mode's forms must be a list by mode or a dict, but is {forms!r}.")
    items = dict(forms.items()) if hasattr(forms, "items") else dict(enumerate(forms))
    options = [as_form(form, f"by_mode's form for mode {key!r}") for key, form in items.items()]
    if any(form._switches for form in options):
        raise ValueError(
            "by_mode cannot be nested: each term may depend on the mode at one time only. To "
            "depend on two, use a chain whose modes are pairs."
        )
    switch = _Switch(t, tuple(options), tuple(items) if hasattr(forms, "items") else None)
    layout = _common_layout(options)
    if layout is not None:
        switch.resolved(layout)  # so that a mistake is reported on the line that made it
    return Form(layout, _switches=(switch,))


def _common_layout(forms: list[Form]) -> Layout | None:
    layouts = [form._layout for form in forms if form._layout is not None]
    for layout in layouts[1:]:
        layouts[0].require_same(layout, "A sum of forms")
    return layouts[0] if layouts else None
