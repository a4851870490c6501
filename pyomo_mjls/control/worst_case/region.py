"""Sampling from concentric ellipsoids, for `simulate`."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_mjls.problem import Uncertainty


class Region:
    """The set ‖L ξ‖ ≤ 1 for each factor L."""

    basis: Any
    sample: Any

    @classmethod
    def of(cls, factors: Any, used: Any) -> Region:
        region = cls()
        region.basis = np.eye(len(used))
        region.sample = Uncertainty(np.zeros(len(used)), region.basis, factors).sample
        return region
