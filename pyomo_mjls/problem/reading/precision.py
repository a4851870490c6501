"""The round-off that a user's data carries, as its floating-point type shows.

All data is converted to double precision, which hides where it came from. So the checks that
forgive round-off ask here first, about the value as it was given.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_mjls.problem.reading.containers.cells import is_pandas
from pyomo_mjls.problem.reading.tolerances import ROUND_OFF_BY_BYTES


def round_off_of(value: Any) -> float:
    """Return the relative error of an entry of the coarsest type in any container.

    It is zero for double precision and for exact types, to which the fixed tolerances apply.
    """
    if is_pandas(value) and value.ndim == 2:
        value = [series for _, series in value.items()]
    elif isinstance(value, Mapping):
        value = list(value.values())
    elif getattr(value, "dtype", None) == np.dtype(object):
        value = np.ravel(value).tolist()
    if isinstance(value, list | tuple):
        return max((round_off_of(item) for item in value if type(item) is not float), default=0.0)
    dtype: Any = getattr(value, "dtype", None)
    is_float = getattr(dtype, "kind", None) == "f"
    return ROUND_OFF_BY_BYTES.get(getattr(dtype, "itemsize", 8), 0.0) if is_float else 0.0
