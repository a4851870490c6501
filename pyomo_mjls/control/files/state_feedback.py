"""What the file of a state feedback holds. `stored` and `restored` are inverses."""

from __future__ import annotations

from typing import Any

from pyomo_mjls.control.files.plant import (
    restored_array,
    restored_keys,
    restored_plant,
    stored_array,
    stored_keys,
    stored_plant,
)
from pyomo_mjls.control.state_feedback.law import StateFeedbackLaw
from pyomo_mjls.policies.state_feedback.structure import read_information

POLICY = "state feedback"
"""The entry "policy", which tells this kind of file from that of an affine policy."""

_GAINS = "offsets", "feedback", "filter_gains"


def stored(controller: StateFeedbackLaw) -> dict[str, Any]:
    """Return a controller as plain data."""
    return {
        "policy": POLICY,
        **stored_plant(controller.system),
        "mode_delay": controller.mode_delay,
        **{name: stored_array(getattr(controller, name)) for name in _GAINS},
        "undetermined": stored_keys(controller.undetermined),
    }


def restored(document: dict[str, Any]) -> tuple[Any, ...]:
    """Return the arguments of `StateFeedbackLaw` that plain data stands for."""
    system = restored_plant(document)
    return (
        system,
        read_information(system, document["mode_delay"]),
        *(restored_array(document[name]) for name in _GAINS),
        restored_keys(document["undetermined"]),
    )
