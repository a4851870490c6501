"""The Markov jump linear system: the plant's data, and the signals in which users refer to it.

In the equations of `System`, x is the state, u the input and y the measured output. Three things
are not known in advance: the mode θ_t, which is one of m and follows a Markov chain; the random
noise (s_0, e); and the *uncertainty* ζ = (z, d_0..d_{N-1}), which has no distribution and is only
known to lie in a set. Everything else in the package reads the plant from here.

Bd, Bs, Dd and Ds are the paper's B^(d), B^(s), D^(d) and D^(s), and x0_cov is its Σ_0. The known
terms x0 and drift, and noise that multiplies, are additions to its model. A *signal*, such as
``system.x[3]``, is an affine function of the states and inputs, or of ζ. The system's `Layout` says
where each entry lies.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_mjls.problem.chain.markov import MarkovChain
from pyomo_mjls.problem.chain.variants import require_steps
from pyomo_mjls.problem.plant.dynamics import BY_TIME_AND_MODE, MATRICES, read_dynamics
from pyomo_mjls.problem.plant.equations import STATED_BY_EQUATIONS, equation_arguments
from pyomo_mjls.problem.plant.noise import Noise
from pyomo_mjls.problem.plant.rules import Rule
from pyomo_mjls.problem.plant.standard import mean_through, standard_arrays
from pyomo_mjls.problem.plant.state_space import system_arguments
from pyomo_mjls.problem.reading.arrays import Frozen, SymbolicArray, require_type
from pyomo_mjls.problem.reading.labels import Labels, Names
from pyomo_mjls.problem.reading.matching import are_default, find_label, matching_order
from pyomo_mjls.problem.reading.schedules import Schedule, compressed, stored_part
from pyomo_mjls.problem.reading.symbols import with_values
from pyomo_mjls.problem.reading.timeline import Timeline
from pyomo_mjls.problem.signals.layout import Layout
from pyomo_mjls.problem.signals.signal import Signal
from pyomo_mjls.problem.signals.steps import Steps, column_signal, step_signal, zeta_signal
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.warnings import warn


@dataclass(frozen=True, eq=False, init=False, repr=False)
class System(Frozen):
    """A linear system over N steps whose matrices are switched by a Markov chain.

    With the matrices of mode θ_t, for t = 0..N-1:

        x_0     = x0 + z + s_0                                s_0 ~ N(0, x0_cov)
        x_{t+1} = A x_t + B u_t + drift + Bd d_t + Bs e_t     e_t ~ N(0, I), or `noise`
        y_t     = C x_t + Dd d_t + Ds e_t

    The uncertain z and d_t have no distribution, and are only known to lie in a set. To state the
    system by name, without matrices, see `from_equations`.

    Parameters
    ----------
    A, B, C, Bd, Bs, Dd, Ds : array_like or dict, optional
        Each is (r, c), by mode (m, r, c), or by time and mode (N, m, r, c), where an axis of
        length 1 repeats. With one mode, (N, r, c) is by time. A dict by label holds (r, c) or
        (N, r, c) for each mode. Left out, C is the identity and the others are zero.
    A_noise, B_noise : array_like or dict, optional
        Noise that multiplies: A becomes A + Σ_k e_k A_noise[..., k], and B likewise. Each is shaped
        like A or B, with one more axis, the last, for the same e as in Bs and Ds. Only
        `StateFeedbackPolicy` takes them.
    noise : Noise, optional
        The law of e_t, which is drawn anew at each step. Left out, it is a standard normal.
    drift : array_like or dict, optional
        Shaped like a matrix with one axis less. It may hold linear Pyomo expressions.
    x0 : (n_x,) array_like, optional
        The known part of the first state. It may hold linear Pyomo expressions.
    x0_cov : (n_x, n_x) array_like, optional
        May be singular. A vector is a diagonal, and a number a multiple of the identity.
    chain : MarkovChain, optional
        Left out, there is one mode.
    horizon : int or math.inf
        The number of steps, N. If it is infinite, ``x[t]``, ``u[t]`` and ``d[t]`` lie t steps into
        a *cycle*, for t below 32 or two periods. A form is the cost of one cycle, and a set or a
        `RobustBound` holds in every cycle. Averages are those of the long run, when the start is
        forgotten.
    period : int, optional
        The steps in a cycle of an infinite horizon, 1 if left out. Data by time, the chain's
        included, has so many entries, and repeats. An open slice such as ``x[1:]`` or ``u[:]``
        takes so many steps.
    discount : float, optional
        For an infinite horizon. `RobustAverageQuadratic` then bounds the sum over all cycles
        k = 0, 1, ... of discount^(k · period) E[form], from `x0` and the chain's first mode. Within
        a cycle, the form's own weights count.
    state_names, input_names, output_names, disturbance_names : sequence of str, optional
        The default is the labels of pandas data, or else x0, x1 and so on. Labelled data is
        matched to these names, and plain data is taken to be in their order.

    Notes
    -----
    The attributes are read-only copies: each matrix is (N, m, r, c), and ``drift`` is
    (N, m, n_x). What repeats is stored once. On an infinite horizon N is the period.

    With a `noise`, the ``system`` of a controller or of its runs is the `standardised` one.

    Examples
    --------
    >>> link = MarkovChain([[0.9, 0.1], [0.5, 0.5]], "up", labels=["up", "down"])
    >>> System(A=1.1, B={"up": 1, "down": 0}, Bd=1, chain=link, horizon=5)
    System(horizon=5, modes=2, n_x=1, n_u=1, n_y=1, n_d=1, n_e=0)
    """

    A: Array
    B: Array
    C: Array
    Bd: Array
    Bs: Array
    Dd: Array
    Ds: Array
    A_noise: Array
    B_noise: Array
    drift: SymbolicArray
    x0: SymbolicArray
    x0_cov: Array
    chain: MarkovChain
    layout: Layout
    _given: tuple[str, ...]  # the optional arguments that were passed, which `replace` passes again
    noise: Noise | None = None
    _noise_names: Names | None = None
    _stated: System | None = None  # in a standard form, the system that it stands for

    def __init__(
        self,
        *,
        A: Any = None,
        B: Any = None,
        C: Any = None,
        Bd: Any = None,
        Bs: Any = None,
        Dd: Any = None,
        Ds: Any = None,
        A_noise: Any = None,
        B_noise: Any = None,
        noise: Noise | None = None,
        drift: Any = None,
        x0: Any = None,
        x0_cov: Any = None,
        chain: MarkovChain | None = None,
        horizon: float,
        period: int | None = None,
        discount: float | None = None,
        state_names: Iterable[str] | None = None,
        input_names: Iterable[str] | None = None,
        output_names: Iterable[str] | None = None,
        disturbance_names: Iterable[str] | None = None,
    ) -> None:
        chain = _checked_chain(chain)
        timeline = Timeline.read(horizon, period, discount)
        require_steps(chain, timeline)
        given = {
            "A": A,
            "B": B,
            "C": C,
            "Bd": Bd,
            "Bs": Bs,
            "Dd": Dd,
            "Ds": Ds,
            "A_noise": A_noise,
            "B_noise": B_noise,
            "drift": drift,
            "x0": x0,
            "x0_cov": x0_cov,
            "state_names": state_names,
            "input_names": input_names,
            "output_names": output_names,
            "disturbance_names": disturbance_names,
        }
        given = {name: value for name, value in given.items() if value is not None}
        arrays, layout, noise_names = read_dynamics(given, Schedule(timeline, chain.labels))
        self._set(**arrays, chain=chain, layout=layout, _given=tuple(given))
        self._set_noise(noise, noise_names)

    def _set_noise(self, noise: Noise | None, names: Names | None) -> None:
        """Finish a new system with its law of e, and the names to which labels are matched."""
        if noise is not None:
            remedy = "Pass Noise.uniform(lower, upper) or Noise.from_samples(samples)."
            require_type("noise", noise, Noise, remedy)
            if not names and noise.names and matching_order(noise.names, self.chain.labels):
                raise ValueError(
                    f"noise must be the same in all modes, but has their labels, {noise.names}. "
                    "Give each mode a noise term of its own, which enters by that mode's Bs alone, "
                    "and pass a plain array."
                )
            noise = noise.for_system(self.layout.timeline.n_stages, self.n_e, names)
        self._set(noise=noise, _noise_names=names)

    @classmethod
    def from_equations(
        cls,
        step: Rule,
        states: Mapping[Any, Any],
        inputs: Iterable[Hashable],
        disturbances: Iterable[Hashable] = (),
        noises: Iterable[Hashable] = (),
        outputs: Rule | None = None,
        *,
        horizon: float,
        chain: MarkovChain | None = None,
        history: Mapping[Any, Any] | None = None,
        **others: Any,
    ) -> System:
        """Return the system whose states follow equations, which are written by name.

        Parameters
        ----------
        step : function of (t, mode, now)
            Returns a dict with each state's next value. It is called once for each mode's label and
            each step t, which on an infinite horizon are those of one period, or 0 and 1 if there
            is none.

            ``now.gas`` or ``now["gas"]`` is a state, an input, a disturbance or a noise at step t,
            and ``now.earlier("gas", 2)`` is its value two steps before. A name that is no
            identifier, or is "earlier", needs the brackets.

            The equations must be linear, except that a noise may multiply a state or an input. They
            may branch on t and the mode, but not on `now`. Vars and mutable Params may be added,
            and later solves see their changes. They cannot multiply anything in `now`.
        states : dict
            The first value of each state, by its name: a number or a linear Pyomo expression.
        inputs, disturbances, noises : sequence of str
            The names of the entries of u, d and e. All names must differ.
        outputs : function of (t, mode, now), optional
            Returns a dict with each measurement at step t. That reads no input of the same step and
            has no constant. Left out, all states are measured, the added ones too.
        horizon, chain
            As for `System`.
        history : dict, optional
            By name, the values before step 0 that ``now.earlier`` reaches, oldest first, or one for
            all of them. Left out, they are zero. They start the states that are added to hold
            earlier values, which follow `states` and have names such as "gas[t-2]".
        **others
            Further arguments of `System`, such as ``period``, or the law ``noise`` of the
            `noises`. ``x0_cov`` is that of `states`.

        Examples
        --------
        Orders take two steps to arrive:

        >>> def step(t, mode, now):
        ...     return {"stock": now.stock + now.earlier("order", 2) - now.demand}
        >>> shop = System.from_equations(
        ...     step, {"stock": 5}, ["order"], ["demand"], history={"order": [10, 20]}, horizon=8
        ... )
        >>> shop.state_names, shop.x0
        (('stock', 'order[t-1]', 'order[t-2]'), array([ 5., 20., 10.]))
        """
        if twice := sorted(others.keys() & STATED_BY_EQUATIONS):
            raise TypeError(
                f"{twice[0]} comes from the equations, their names and their states, so it cannot "
                "also be an argument. Leave it out."
            )
        chain = _checked_chain(chain)
        timeline = Timeline.read(horizon, others.get("period"), others.get("discount"))
        require_steps(chain, timeline)
        noise = others.pop("noise", None)
        if timeline.cycle and others.get("period") is None:
            timeline = Timeline(2)  # a second step shows if the equations need a period
        arguments, noise_names = equation_arguments(
            Schedule(timeline, chain.labels),
            step=step,
            outputs=outputs,
            states=states,
            inputs=inputs,
            disturbances=disturbances,
            noises=noises,
            history=history,
            x0_cov=others.get("x0_cov"),
        )
        system = cls(horizon=horizon, chain=chain, **(others | arguments))
        system._set_noise(noise, noise_names or None)
        return system

    @classmethod
    def from_state_space(
        cls,
        models: Any,
        *,
        horizon: float,
        chain: MarkovChain | None = None,
        dt: float | None = None,
        disturbances: Any = (),
        noise: Any = (),
        **others: Any,
    ) -> System:
        """Return the system made of python-control or SciPy ``StateSpace`` models.

        Parameters
        ----------
        models : StateSpace, or a list by mode or a dict by label of them
            Their state, input and output labels become the names.
        horizon, chain
            As for `System`.
        dt : float, optional
            The step at which models in continuous time are sampled, with a zero-order hold on
            every input.
        disturbances, noise : sequence of int or str, optional
            Which inputs are d and which are e. The rest are the controls u, which must not feed
            through to the outputs. To give e a law, call ``replace(noise=...)`` on the result.
        **others
            Further arguments of `System`, such as ``x0``.
        """
        if isinstance(noise, Noise):
            raise TypeError(
                "noise must list the inputs that are e here, but is a Noise. List those, and call "
                "replace(noise=...) on the result."
            )
        chain = _checked_chain(chain)
        arguments = system_arguments(models, chain.labels, dt, disturbances, noise, others)
        if twice := sorted(arguments.keys() & others.keys() & MATRICES.keys()):
            raise TypeError(f"{twice[0]} comes from the models, so it cannot also be an argument.")
        return cls(horizon=horizon, chain=chain, **(arguments | others))

    def replace(self, **changes: Any) -> System:
        """Return a new system with some arguments changed.

        It has its own signals, and those of this system are not valid with it. Data that does not
        vary with time fits any horizon, and data that does not vary with the mode fits any chain.
        A `standardised` system changes the arguments of the one that was `stated`.
        """
        if self._stated is not None:
            return self._stated.replace(**changes)
        noise = changes.pop("noise", self.noise)
        labels = _checked_chain(changes.get("chain", self.chain)).labels
        arguments: dict[str, Any] = {**self.layout.timeline.keywords, "chain": self.chain}
        for name in ("state_names", "input_names", "disturbance_names", "output_names"):
            # Without C, the outputs borrow the states' names. Those are not passed on, so that they
            # are borrowed anew, and do not clash with the rows of a new C.
            borrowed = name == "output_names" and self.output_names == self.state_names
            if not are_default(getattr(self, name)) and not (borrowed and "C" not in self._given):
                arguments[name] = getattr(self, name)
        for name in self._given:
            value = getattr(self, name)
            if name in BY_TIME_AND_MODE and name not in changes:
                # Axes that only repeat are cut to length 1, to fit a new horizon or chain.
                value = _for_other_modes(name, compressed(value), self.chain.labels, labels)
            arguments[name] = value
        system = System(**(arguments | changes))
        kept_names = self._noise_names if system.n_e == self.n_e else None
        system._set_noise(noise, system._noise_names or kept_names)
        return system

    def with_values(self, value: Callable[[Any], float]) -> System:
        """Return this system with ``value(symbol)`` in the place of each Pyomo expression.

        The signals of either system are valid with the other.
        """
        drift = np.broadcast_to(with_values(stored_part(self.drift), value), self.drift.shape)
        stated = self._stated and self._stated.with_values(value)
        return self.unchecked_copy(x0=with_values(self.x0, value), drift=drift, _stated=stated)

    @cached_property
    def standardised(self) -> System:
        """The same plant with the same signals, in a noise of mean zero and covariance I.

        The mean of `noise` has gone into A, B, the drift and the `bias`, and a root of its
        covariance into Bs, Ds, A_noise and B_noise. Without a `noise` it is this system.
        """
        if self.noise is None or self._stated is not None:
            return self
        arrays = standard_arrays(vars(self), self.noise)
        return self.unchecked_copy(**arrays, noise=self.noise.whitened(), _stated=self)

    @property
    def stated(self) -> System:
        """The system as it was given, if this one is `standardised`, and otherwise itself."""
        return self._stated or self

    @cached_property
    def bias(self) -> Array:
        """What is added to y_t, (N, m, n_y). It is zero except in a `standardised` system."""
        if self._stated is None or self._stated.noise is None:
            return np.broadcast_to(0.0, self.C.shape[:3])
        return mean_through(self._stated.Ds, self._stated.noise)

    @property
    def horizon(self) -> Any:
        """The number of steps, N, as an int, or else ``math.inf``."""
        return self.layout.timeline.horizon

    @property
    def period(self) -> int:
        """The number of steps after which an infinite horizon's data repeats, and otherwise 1."""
        return self.layout.timeline.period

    @property
    def discount(self) -> float | None:
        """The weight of a step relative to the one before, if one was given."""
        return self.layout.timeline.discount

    @property
    def n_x(self) -> int:
        """The number of states."""
        return self.layout.n_x

    @property
    def n_u(self) -> int:
        """The number of inputs."""
        return self.layout.n_u

    @property
    def n_y(self) -> int:
        """The number of outputs."""
        return self.layout.n_y

    @property
    def n_d(self) -> int:
        """The number of disturbances at each step."""
        return self.layout.n_d

    @property
    def n_e(self) -> int:
        """The number of noise terms at each step."""
        return self.Bs.shape[-1]

    @property
    def n_zeta(self) -> int:
        """The length of ζ, which is n_x + N n_d. On an infinite horizon N is the period."""
        return self.layout.n_zeta

    @property
    def state_names(self) -> Names:
        """The name of each state."""
        return self.layout.state_names

    @property
    def input_names(self) -> Names:
        """The name of each input."""
        return self.layout.input_names

    @property
    def output_names(self) -> Names:
        """The name of each output."""
        return self.layout.output_names

    @property
    def disturbance_names(self) -> Names:
        """The name of each disturbance."""
        return self.layout.disturbance_names

    @cached_property
    def x(self) -> Steps:
        """The states: ``x[t]`` for t = 0..N."""
        return step_signal(self.layout, "x")

    @cached_property
    def u(self) -> Steps:
        """The inputs: ``u[t]`` for t = 0..N-1."""
        return step_signal(self.layout, "u")

    @cached_property
    def d(self) -> Steps:
        """The disturbances: ``d[t]`` for t = 0..N-1."""
        return step_signal(self.layout, "d")

    @property
    def w(self) -> Signal:
        """The stack (x_1..x_N, u_0..u_{N-1})."""
        self.layout.timeline.require(
            endless=False,
            otherwise="w takes in all the steps, but the horizon is infinite. Take those of one "
            "cycle, such as x[0] or u[0].",
        )
        # The columns of a signal start with the n_x entries of x_0, which w leaves out.
        return column_signal(self.layout, self.n_x, self.layout.width, uncertain=False)

    @property
    def z(self) -> Signal:
        """The uncertain part of the first state."""
        return column_signal(self.layout, 0, self.n_x, uncertain=True, names=self.state_names)

    @property
    def zeta(self) -> Signal:
        """All that is uncertain: the stack (z, d_0..d_{N-1})."""
        return zeta_signal(self.layout)

    # Data that repeats over times or modes is a broadcast view, which NumPy would write out in full
    # in a copy or a pickle. So only the stored part goes in, and is broadcast again.

    def __getstate__(self) -> dict[str, Any]:
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        return state | {name: stored_part(state[name]) for name in BY_TIME_AND_MODE}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**state)
        leading = Schedule(self.layout.timeline, self.chain.labels).shape
        for name in BY_TIME_AND_MODE:
            self._set(**{name: np.broadcast_to(state[name], leading + state[name].shape[2:])})

    def __repr__(self) -> str:
        times = ", ".join(f"{name}={n}" for name, n in self.layout.timeline.keywords.items())
        law = "" if self.noise is None else f", noise={self.noise.saved_as}"
        return (
            f"System({times}, modes={self.chain.n_modes}, n_x={self.n_x}, "
            f"n_u={self.n_u}, n_y={self.n_y}, n_d={self.n_d}, n_e={self.n_e}{law})"
        )


def _for_other_modes(name: str, array: SymbolicArray, old: Labels, new: Labels) -> SymbolicArray:
    """Return data (N, m, ...) in the order of the ``new`` labels, if they permute the ``old``.

    Otherwise it stays in its order, with a warning if a shared label has changed its position.
    """
    if array.shape[1] == 1:
        return array
    if (order := matching_order(old, new)) is not None:
        return array[:, order]
    if any(find_label(old, label) not in (None, i) for i, label in enumerate(new)):
        warn(
            f"{name} was given for the modes {list(old)}, and is matched by position to "
            f"{list(new)}. Give replace() {name} for these modes too."
        )
    return array


def _checked_chain(chain: Any) -> MarkovChain:
    """Return the argument ``chain``, or the chain of one mode if it is None."""
    if chain is None:
        return MarkovChain([[1.0]], [1.0])
    if not isinstance(chain, MarkovChain):
        raise TypeError(
            f"chain must be a MarkovChain, but is a {type(chain).__name__}. "
            "Pass MarkovChain(transition, initial)."
        )
    return chain
