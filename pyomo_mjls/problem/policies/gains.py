"""Gains stored by lag, so that a bounded output memory takes storage linear in the horizon.

A policy adds h_t + Σ_{i≤t} H_t,i v_i to the input u_t, where v_i is the purified output of time i,
with n_y entries. H_t,i is the paper's H_i^t. There is one such set of gains for each time and each
*window*: the last few modes, as far as the controller is told them. With ``output_memory`` only the
last few H_t,i can be non-zero. The *band* of time t is [h_t, those H_t,i], oldest first. Bands are
what is stored, and users see whole matrices.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyomo_mjls.problem.policies.information import Information, Window
from pyomo_mjls.support.linalg import Array

Key = tuple[int, Window]
"""A time and a window."""

Gains = Mapping[Key, Array]
"""A policy in numbers: ``gains[t, window]`` is [h_t, H_t,0 .. H_t,t], of n_u rows."""


class BandedGains(Mapping[Key, NDArray[Any]]):
    """A read-only view of bands as whole matrices [h_t, H_t,0 .. H_t,t], zero outside the band.

    Parameters
    ----------
    bands : dict
        The band for each time and window. The arrays are made read-only.
    information : Information
        Says which v_i each u_t may read.
    n_y : int
    """

    def __init__(self, bands: dict[Key, NDArray[Any]], information: Information, n_y: int) -> None:
        self.bands = bands
        self.information = information
        self.n_y = n_y
        for band in bands.values():
            band.flags.writeable = False

    def __getitem__(self, key: Key) -> NDArray[Any]:
        band = self.bands[key]
        # The number of columns of the H_t,i that lie before the band. On an infinite horizon a
        # band may start before time 0, and is then returned as it is.
        forgotten = max(self.information.outputs_read(key[0]).start, 0) * self.n_y
        if not forgotten:
            return band
        whole = np.hstack([band[:, :1], np.zeros((len(band), forgotten)), band[:, 1:]])
        whole.flags.writeable = False
        return whole

    def __contains__(self, key: object) -> bool:
        return key in self.bands

    def __iter__(self) -> Iterator[Key]:
        return iter(self.bands)

    def __len__(self) -> int:
        return len(self.bands)

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy goes through __init__, so that its arrays are read-only too.
        return type(self), (self.bands, self.information, self.n_y)

    def __repr__(self) -> str:
        return f"<Gains for {len(self)} pairs of a time and a window>"


def output_gain(
    band: NDArray[Any], information: Information, t: int, i: Any, n_y: int
) -> NDArray[Any]:
    """Return H_t,i from a band of time t, with zeros where v_i is beyond the output memory."""
    read = information.outputs_read(t)
    name = f"i, for the gains of time {t},"
    # i comes from the user, so it is checked, and a negative one is resolved.
    i = information.timeline.read_earlier_time(name, i, t, information.output_memory)
    if i not in read:
        return np.full((len(band), n_y), 0.0, band.dtype)
    return band[:, 1 + read.index(i) * n_y :][:, :n_y]  # column 0 is h_t
