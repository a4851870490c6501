"""The affine policy: a block that holds the gains of an affine feedback law as Pyomo Vars.

The law is u_t = F x̂_t + h_t + Σ_i H_t,i v_i. Here x̂ is the state of a copy of the plant that the
controller runs, and the *purified output* v_i is the measured output less the copy's. The inputs
cancel in v, so the trajectory is affine in (h, H) and the design is convex. F is fixed beforehand.
The gains depend on the *window*: the last few modes θ of the Markov chain that the controller
knows. If it cannot tell all modes apart, the window holds *reports*: what it is told of each mode.

`AffinePolicy` declares the keywords and is their manual. `AffinePart` is the block's content, in
``pyomo.environ`` and ``pyomo.kernel`` alike. It states no requirement: specifications do that.
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import compress
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyomo_mjls.components.attach import define
from pyomo_mjls.components.design import AffineDesign
from pyomo_mjls.components.environ import Component
from pyomo_mjls.components.expressions import always_equal, guess
from pyomo_mjls.components.flavours import replace_component
from pyomo_mjls.components.part import errors_named
from pyomo_mjls.components.policy import PolicyPart
from pyomo_mjls.control import Controller
from pyomo_mjls.policies.affine import ABSENT, PolicyClass
from pyomo_mjls.policies.capacity import DEFAULT_MAX_SIZE
from pyomo_mjls.policies.guides import Guide
from pyomo_mjls.problem.policies.gains import output_gain
from pyomo_mjls.scenario_tree import ScenarioTree
from pyomo_mjls.support.linalg import Indices


def _option(name: str) -> Any:
    """Return a read-only attribute for a keyword of `AffinePolicy`."""
    return property(attrgetter(f"design.policies.{name}"), doc=f"The keyword ``{name}``.")


class AffinePart(PolicyPart):
    """One policy: what an `AffinePolicy`, or a member of an indexed one, can do.

    Attributes
    ----------
    h : Var
        Indexed by ``(t, *window, input)``, with the window as the positions of its modes or
        reports, oldest first. With cells it is ``(t, cell, mode, input)``, with the latest mode or
        report, which is left out until the first one comes.
    H : Var
        Indexed by ``(t, i, *window, input, output)``: the gain from v_i to u_t. With an infinite
        horizon t is 0, and i counts back from it: 0, -1, and so on.
    """

    h: Any
    H: Any
    design: AffineDesign

    @classmethod
    def is_single_valued(cls, keyword: str) -> bool:
        scalars = ("purify", "depth", "output_memory", "mode_delay", "disturbance_delay", "cells")
        return keyword in scalars or super().is_single_valued(keyword)

    def build(self, **keywords: Any) -> None:
        # This numbers the gains. It knows no Pyomo, so it gets one function that estimates a Pyomo
        # expression and one that compares two.
        policies = PolicyClass(guess, same=always_equal, **keywords)
        self._require_linear_data(policies.system)

        keys, is_offset = policies.keys()  # each gain's index, and whether it is in h
        self.h = self._flavour.variables(list(compress(keys, is_offset)))
        self.H = self._flavour.variables(list(compress(keys, ~is_offset)))
        # Merge the Vars of h and H into one list, in the order in which the gains are numbered.
        h_vars = iter(self.h.values())
        H_vars = iter(self.H.values())
        variables = [next(h_vars if is_in_h else H_vars) for is_in_h in is_offset.tolist()]
        self.design = self._design(policies, variables)
        # These multiply outputs that are always zero, so no solver will give them a value.
        for number in policies.idle():
            variables[number].value = 0.0

    def refold(self, cells: int, guide: Guide) -> None:
        """Fold the paths anew, into at most so many cells. ``h`` gets new Vars, without values.

        The specifications on the model are expanded again, whether or not they are in force.
        """
        earlier = self.design
        specifications = [block for block in earlier.specifications() if block.is_on_model()]
        policies = earlier.policies.refolded(cells, guide)
        replace_component(self, "h", self._flavour.variables(policies.offset_keys()))
        for block in (*earlier.definitions, *(shared.block for shared in earlier.shared)):
            delattr(self, block.local_name)
        variables = [*earlier.variables[: policies.n_by_window], *self.h.values()]
        self.design = self._design(policies, variables)
        self.design.earlier_motion[:] = earlier.earlier_motion
        for specification in specifications:
            specification.refresh()

    def _design(self, policies: PolicyClass, variables: list[Any]) -> AffineDesign:
        """Join the gains to their Vars, and add the block that a change of variables needs."""
        if (change := policies.substitution) is None:
            return AffineDesign(policies, variables, variables)
        # For accuracy, the specifications are stated in other Vars g, the `coordinates`, with
        # (h, H) = matrix @ g + offset. The offsets of cells come last, and stay as they are.
        self.substitution = block = self._flavour.block()
        count = policies.n_by_window
        coordinates = define(block, variables[:count], change.matrix, change.offset)
        return AffineDesign(policies, variables, coordinates + variables[count:], [block])

    memory = _option("memory")
    purify = _option("purify")
    depth = _option("depth")
    output_memory = _option("output_memory")
    mode_delay = _option("mode_delay")
    observed = _option("observed")
    disturbance_delay = _option("disturbance_delay")
    cells = _option("cells")

    @property
    def tree(self) -> ScenarioTree:
        """The tree of mode paths. Paths share a node if their cell and last modes agree."""
        return self.design.policies.tree

    def windows(self, t: int) -> list[tuple[Any, ...]]:
        """Return the windows that can occur at time t, as tuples of labels or reports."""
        information = self.design.policies.information
        windows = self.design.policies.window_tree.windows(information.timeline.read_time("t", t))
        return [tuple(information.labels[i] for i in window) for window in windows]

    def offset(self, t: int, window: Any = None, cell: int | None = None) -> NDArray[np.object_]:
        """Return the Vars of h_t[window], shaped (n_u,).

        A window is a sequence of modes or labels, oldest first, or a single one. It may be left
        out where only one can occur. The same goes for the `cell`, of a policy that has cells.
        """
        policies = self.design.policies
        t = policies.timeline.stage(policies.timeline.read_time("t", t))
        return self._variables_at(policies.offset_numbers(t, *policies.read_key(t, window, cell)))

    def gain(self, t: int, i: int, window: Any = None) -> NDArray[np.object_]:
        """Return the Vars of H_t,i[window], shaped (n_u, n_y), with 0.0 for each one left out."""
        policies = self.design.policies
        t = policies.timeline.read_time("t", t)
        stage = policies.timeline.stage(t)
        numbers = policies.numbers[stage, policies.window_tree.window(stage, window)]
        return output_gain(self._variables_at(numbers), policies.information, t, i, self.system.n_y)

    def controller(self) -> Controller:
        """Return the policy with the present values of its Vars, ready to run.

        A gain that no specification reads has no value, and counts as zero. If its bounds exclude
        zero, it counts as the nearest number that they allow.
        """
        with errors_named(self.name or "AffinePolicy"):
            return self.design.controller()

    def _variables_at(self, numbers: Indices) -> NDArray[np.object_]:
        """Return an array with the Var of each number, and 0.0 for each that is ABSENT."""
        array = np.full(numbers.shape, 0.0, object)
        for at in zip(*np.nonzero(numbers != ABSENT), strict=True):
            array[at] = self.design.variables[numbers[at]]
        return array

    def summary(self) -> list[str]:
        valued = sum(variable.value is not None for variable in self.design.variables)
        return [
            f"Affine policy with {self.design.policies.information} for {self.system!r}",
            f"{len(self.h)} Vars in h and {len(self.H)} in H, {valued} of them with values",
            f"{self.design.policies.uncertainty!r}",
        ]


def _as_rule_if_shared(observed: Any) -> Any:
    """Return ``observed`` as a rule if it is one dict from mode to report, meant for all members.

    An indexed component would otherwise take it for a dict from index to each member's value.
    """
    if isinstance(observed, Mapping) and not any(
        value is None or isinstance(value, Mapping | list) for value in observed.values()
    ):
        return lambda block, *index: observed
    return observed


class AffinePolicy(Component, part=AffinePart):
    """A feedback policy that is affine in the purified outputs, with its gains as Vars.

    With the matrices of mode θ_t, and (z_c, d_c) the centre of the uncertainty set:

        x̂_0 = x0 + z_c
        v_t = y_t - C x̂_t - Dd d_c,t
        u_t = F x̂_t + h_t[window] + Σ_{i≤t} H_t,i[window] v_i
        x̂_{t+1} = A x̂_t + B u_t + drift + Bd d_c,t + L v_t

    There is one set of gains for each window θ_{t-k-memory..t-k} that can occur, with k the mode
    delay. With an infinite horizon they repeat with the system's period.

    Parameters
    ----------
    *index_sets
        For several policies. Each keyword is then a value, a mapping or a rule.
    system : System
    uncertainty : Ellipsoid, Ball, Box, Budget, Polytope or a list of them, optional
        The set of ζ = (z, d) for which the specifications must hold. A list is an intersection.
    memory : int
        The number of past modes on which the gains depend, besides the latest that is known.
    baseline : Baseline, optional
        F and L above, zero by default. An unstable plant needs one over a long horizon. It is
        refused if it needs modes that the controller has not seen.
    output_memory : int, optional
        Use only the last so many purified outputs, the present one included. Left out, it is all
        of them, or 4 with an infinite horizon.
    mask : array_like of bool, optional
        Which entries of H exist: shaped (n_u, n_y), or (N, N, n_u, n_y) by t and i.
    open_loop : bool
        Leave H out. The offsets h still depend on the window.
    max_size : int
        The policy, and each specification of it, is refused if it would take more variables.
    purify : "known" or "inputs"
        With "known", as above, x0, drift and the centre go through x̂ and never show in v. With
        "inputs", the paper's policy, their numbers are left out of the equations above. Their
        effect, which depends on all past modes, then shows in v, and the gains can react to it.
        Pyomo expressions always go through x̂.
    depth : int, optional
        Specifications on each mode path, such as `RobustBound`, merge the paths that agree in so
        many past modes. It is at least `memory`, and with ``horizon - 1`` no paths merge. Left out,
        it is as deep as stays cheap, and with many modes limits may keep no mode apart.
    mode_delay : int or math.inf
        At time t the controller knows θ_0..θ_{t-mode_delay}.
    observed : dict, optional
        The report of each mode. The controller sees only that, and windows hold reports.
    disturbance_delay : int, optional
        The specifications also hold if d_t depends on θ_0..θ_{t-disturbance_delay}. With
        `output_memory`, means and mean squares then grow linearly with the horizon, but limits on
        every path do not. Left out, d depends on no mode, or it is 4 with an infinite horizon.
    cells : int, optional
        At each step, fold the mode paths into at most so many cells, by the state that they lead
        to. h_t then switches on the cell and the latest mode, and `memory` is for H alone. Under
        limits on every path this gives much cheaper policies, above all after `refine`. It takes
        the place of `depth`. With an infinite horizon it needs a discount, and no `mode_delay`.

    Warns
    -----
    LostFeedbackWarning
        If `mode_delay` or `observed` keep a purified output from being computed in time. u_t
        reads just those entries of v_i that can be computed at time t.
    """

    def __init__(
        self,
        *index_sets: Any,
        system: Any,
        uncertainty: Any = None,
        memory: Any = 0,
        baseline: Any = None,
        output_memory: Any = None,
        mask: Any = None,
        open_loop: Any = False,
        max_size: Any = DEFAULT_MAX_SIZE,
        purify: Any = "known",
        depth: Any = None,
        mode_delay: Any = 0,
        observed: Any = None,
        disturbance_delay: Any = None,
        cells: Any = None,
        doc: str | None = None,
    ) -> None:
        super().__init__(
            index_sets,
            doc,
            system=system,
            uncertainty=uncertainty,
            memory=memory,
            baseline=baseline,
            output_memory=output_memory,
            mask=mask,
            open_loop=open_loop,
            max_size=max_size,
            purify=purify,
            depth=depth,
            mode_delay=mode_delay,
            observed=_as_rule_if_shared(observed) if index_sets else observed,
            disturbance_delay=disturbance_delay,
            cells=cells,
        )
