"""The law of the noise e_t, where it is not a standard normal: uniform, or that of some samples.

With its mean and a lower triangular root R of its covariance, the noise is

    e_t = mean_t + R_t w_t,

where the *white* noise w_t has mean zero and covariance I. An entry of e_t that the earlier ones
determine has a column of zeros in R_t, and its w is always zero. Designs see only w: see
``standard.py``. A *stage* is a time with data of its own, and a law with one stage serves them all.
"""

from __future__ import annotations

import abc
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from pyomo_mjls.problem.plant.noise_range import Range
from pyomo_mjls.problem.reading.arrays import Frozen, real_array
from pyomo_mjls.problem.reading.axes import Axis
from pyomo_mjls.problem.reading.containers.cells import is_pandas
from pyomo_mjls.problem.reading.dates import are_dates
from pyomo_mjls.problem.reading.labels import TIME, Names, aligned, distinct
from pyomo_mjls.problem.reading.matching import are_positions, matching_order
from pyomo_mjls.support.decorrelation import Decorrelation
from pyomo_mjls.support.linalg import Array, Indices, zero_if_cancelled
from pyomo_mjls.support.tolerances import DATA_ROUND_OFF, SUM_ROUND_OFF


class Noise(Frozen, abc.ABC):
    """A bounded law for a `System`'s noise e_t, which is drawn anew at each step in any mode.

    Make one with `uniform` or `from_samples`. Its mean need not be zero, nor its covariance I.

    * Means and covariances are exact, from the law's own.
    * `RobustBound` holds over its whole range.
    * `ChanceConstraint`, `RobustCVaR`, `sum_max` and `sum_abs` get bounds that hold for every law
      with that mean and covariance, and so are only sufficient.
    * `simulate` draws from it.

    Labelled data is matched to the system's noise terms if those have names: the ``noises`` of
    `System.from_equations`, or the column labels of Bs or Ds. Otherwise it is taken in its order.

    Examples
    --------
    >>> from pyomo_mjls import System
    >>> demand = Noise.from_samples([3, 4, 4, 9])
    >>> shop = System(A=1, B=1, Bs=-1, noise=demand, horizon=6)
    >>> shop.noise.mean, shop.noise.covariance
    (array([[5.]]), array([[[5.5]]]))
    """

    names: Names | None
    """The labels that the data came with, if any."""

    saved_as: ClassVar[str]
    arrays: ClassVar[tuple[str, ...]]
    """The fields that hold its data. Each is by stage along its first axis, and by e its last."""
    is_independent: ClassVar[bool]
    """Whether the entries of w are known to be independent, and not just uncorrelated."""
    _shapes: ClassVar[str]
    """What an error says of the shapes that are taken."""

    @staticmethod
    def uniform(lower: Any, upper: Any) -> Noise:
        """Return the law whose entries are independent, and each uniform between two ends.

        Parameters
        ----------
        lower, upper : float, (n_e,) or (N, n_e) array_like
            A number serves all noise terms, and so does a Series by date, which goes by time. Where
            the two are equal, the term is that constant.
        """
        return Uniform.read(lower, upper)

    @staticmethod
    def from_samples(samples: Any) -> Noise:
        """Return the law under which e_t is one of some rows, each as likely as the others.

        The covariance is that of this law, so it divides by the number of rows. Limits hold over
        the rows' convex hull, which is exact. If that has over 64 faces, or over 4 dimensions and
        many corners, they hold over the box around it, which is only sufficient.

        Parameters
        ----------
        samples : (rows, n_e) or (N, rows, n_e) array_like
            A flat list is the rows of one noise term. A DataFrame or a dict has a column for each
            term. By time, each step has the same number of rows.
        """
        return Samples.read(samples)

    @property
    @abc.abstractmethod
    def mean(self) -> Array:
        """The mean (stages, n_e). There is one stage unless the law varies with time."""

    @property
    def covariance(self) -> Array:
        """The covariance (stages, n_e, n_e)."""
        return self.root @ self.root.swapaxes(1, 2)

    @property
    @abc.abstractmethod
    def root(self) -> Array:
        """The lower triangular R with R R' = covariance, shaped (stages, n_e, n_e)."""

    @property
    @abc.abstractmethod
    def inverse_root(self) -> Array:
        """The matrices that take e less its mean to w, shaped like `root`."""

    @abc.abstractmethod
    def whitened(self) -> Noise:
        """Return the law of the white noise w. With one seed, its draws are the w of this law's."""

    def to_white(self, e: Array) -> Array:
        """Return the w of some values e within the range, shaped (..., steps, n_e)."""
        stages = self.stages(e.shape[-2])
        return np.einsum("tij,...tj->...ti", self.inverse_root[stages], e - self.mean[stages])

    @property
    @abc.abstractmethod
    def ranges(self) -> list[Range]:
        """For each stage, a convex set that holds all values of e less its mean."""

    @abc.abstractmethod
    def furthest(self, slopes: Array) -> Array:
        """Return, for each row of slopes (steps, n_e), a value of e_t that is furthest along it."""

    @abc.abstractmethod
    def draw(self, steps: int, runs: int, random: np.random.Generator) -> Array:
        """Return draws (steps, runs, n_e). A longer run begins with the same ones."""

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of stages and of noise terms."""
        data = getattr(self, self.arrays[0])
        return len(data), data.shape[-1]

    @property
    def varies(self) -> bool:
        """Whether its data differ between stages."""
        by_stage = (getattr(self, name) for name in self.arrays)
        return any((data != data[0]).any() for data in by_stage)

    @property
    def has_exact_range(self) -> bool:
        """Whether all `ranges` are the convex hull of the values, and no larger."""
        return all(one.is_exact for one in self.ranges)

    def stages(self, steps: int) -> Indices:
        """Return the stage of each of so many steps. On an infinite horizon they repeat."""
        return np.arange(steps) % self.shape[0]

    def for_system(self, n_stages: int, n_e: int, names: Names | None) -> Noise:
        """Return the law with a system's noise terms in their order, or raise if it cannot fit."""
        stages, size = self.shape
        if not n_e:
            raise ValueError(
                "noise is given, but the system has no noise terms for it. Say how it enters by "
                "Bs, Ds, A_noise or B_noise, or name it among the noises of from_equations."
            )
        if stages not in (1, n_stages):
            raise ValueError(
                f"noise must be the same at all times or have the system's {n_stages} steps along "
                f"its first axis, but has {stages}. {self._shapes}"
            )
        order = self._order(n_e, names)
        if order == list(range(size)):
            return self
        data = {name: getattr(self, name)[..., order] for name in self.arrays}
        return type(self)(**data, names=names if self.names else None)  # type: ignore[call-arg]

    def _order(self, n_e: int, names: Names | None) -> list[int]:
        """Return the position in the data of each of a system's noise terms."""
        if self.names and names:
            if (order := matching_order(self.names, names)) is None:
                raise ValueError(
                    f"noise must have the labels of the system's noise terms, {list(names)}, but "
                    f"has {list(self.names)}. Select or rename those, or pass a plain array."
                )
            return order
        if self.shape[1] != n_e:
            raise ValueError(
                f"noise must have the system's {n_e} noise term(s) along its last axis, but has "
                f"{self.shape[1]}. {self._shapes}"
            )
        return list(range(n_e))


@dataclass(frozen=True, eq=False, repr=False)
class Uniform(Noise):
    """Independent entries, each uniform between `lower` and `upper`, which are (stages, n_e)."""

    lower: Array
    upper: Array
    names: Names | None = None

    saved_as = "uniform"
    arrays = "lower", "upper"
    is_independent = True
    _shapes = (
        "Give lower and upper as numbers, as (n_e,), or by time as (N, n_e), even if n_e is 1."
    )

    def __post_init__(self) -> None:
        self._set(**vars(self))  # makes the arrays read-only

    @classmethod
    def read(cls, lower: Any, upper: Any) -> Uniform:
        """Check the arguments of `Noise.uniform`."""
        given = {
            "lower": _dated_as_column("lower", lower),
            "upper": _dated_as_column("upper", upper),
        }
        axis = Axis("noise term")
        for name, value in given.items():
            _learn_names(axis, name, value)
        low, high = (
            real_array(name, aligned(name, value, TIME, axis.names))
            for name, value in given.items()
        )
        shapes = f"lower and upper have the shapes {low.shape} and {high.shape}"
        if max(low.ndim, high.ndim) > 2 or not (low.size and high.size):
            raise ValueError(f"{shapes}, which is no shape of a noise. {cls._shapes}")
        try:
            low, high = np.broadcast_arrays(np.atleast_2d(low), np.atleast_2d(high))
        except ValueError:
            raise ValueError(f"{shapes}, which do not fit each other. {cls._shapes}") from None
        if (is_empty := low > high).any():
            raise ValueError(
                f"lower must be at most upper, but has {low[is_empty][0]:g} where upper has "
                f"{high[is_empty][0]:g}. Give the lower end first."
            )
        return cls(low.copy(), high.copy(), axis.names)

    @property
    def mean(self) -> Array:
        return self.lower / 2 + self.upper / 2

    @property
    def root(self) -> Array:
        return self._deviations[..., None] * np.eye(self.shape[1])

    def whitened(self) -> Noise:
        ends = np.where(self._deviations > 0, math.sqrt(3), 0.0)
        return Uniform(-ends, ends)

    @property
    def inverse_root(self) -> Array:
        root = self.root
        return np.divide(1.0, root, out=np.zeros(root.shape), where=root > 0)

    @cached_property
    def ranges(self) -> list[Range]:
        return [Range.box(-radii, radii) for radii in self._radii]

    def furthest(self, slopes: Array) -> Array:
        stages = self.stages(len(slopes))
        return np.where(slopes > 0, self.upper[stages], self.lower[stages])

    def draw(self, steps: int, runs: int, random: np.random.Generator) -> Array:
        stages = self.stages(steps)[:, None]
        return random.uniform(self.lower[stages], self.upper[stages], (steps, runs, self.shape[1]))

    @property
    def _radii(self) -> Array:
        return self.upper / 2 - self.lower / 2

    @property
    def _deviations(self) -> Array:
        return self._radii / math.sqrt(3)

    def _order(self, n_e: int, names: Names | None) -> list[int]:
        serves_all = self.shape[1] == 1 and not self.names
        return [0] * n_e if serves_all else super()._order(n_e, names)

    def __repr__(self) -> str:
        return "<Noise, uniform, with {} stage(s) and {} term(s)>".format(*self.shape)


@dataclass(frozen=True, eq=False, repr=False)
class Samples(Noise):
    """Equally likely rows. `samples` is (stages, rows, n_e)."""

    samples: Array
    names: Names | None = None

    saved_as = "samples"
    arrays = ("samples",)
    is_independent = False
    _shapes = (
        "Give a row for each sample, (rows, n_e), or by time (N, rows, n_e). For one noise term by "
        "time, write samples[..., None]."
    )

    def __post_init__(self) -> None:
        self._set(**vars(self))  # makes the array read-only

    @classmethod
    def read(cls, given: Any) -> Samples:
        """Check the argument of `Noise.from_samples`."""
        axis = Axis("noise term")
        samples = real_array("samples", _by_column(_unlabelled(given), axis))
        if samples.ndim > 3 or not samples.size:
            raise ValueError(
                f"samples must hold at least one row, but has shape {samples.shape}. {cls._shapes}"
            )
        samples = samples.reshape(-1, 1) if samples.ndim < 2 else samples
        return cls(np.array(samples, ndmin=3, order="C"), axis.names)

    @cached_property
    def mean(self) -> Array:
        # Round-off must neither make a constant vary, nor give centred samples a mean.
        first = self.samples[:, 0]
        mean = first + (self.samples - first[:, None]).mean(axis=1)
        self._set(mean=zero_if_cancelled(mean, abs(self.samples).max(axis=1), SUM_ROUND_OFF))
        return self.mean

    @property
    def root(self) -> Array:
        return np.array([one.basis for one in self._decorrelations])

    def whitened(self) -> Noise:
        return Samples(self.to_white(self.samples.swapaxes(0, 1)).swapaxes(0, 1))

    @property
    def inverse_root(self) -> Array:
        return np.array([one.inverse for one in self._decorrelations])

    @cached_property
    def ranges(self) -> list[Range]:
        return list(map(Range.around, self._centred, self._decorrelations))

    def furthest(self, slopes: Array) -> Array:
        stages = self.stages(len(slopes))
        rows = [(self.samples[stage] @ slopes[t]).argmax() for t, stage in enumerate(stages)]
        return self.samples[stages, rows]

    def draw(self, steps: int, runs: int, random: np.random.Generator) -> Array:
        rows = random.integers(self.samples.shape[1], size=(steps, runs))
        return self.samples[self.stages(steps)[:, None], rows]

    @property
    def _centred(self) -> Array:
        return self.samples - self.mean[:, None]

    @cached_property
    def _decorrelations(self) -> list[Decorrelation]:
        """R and its inverse, from the rows themselves: a covariance would lose half the digits."""
        return [Decorrelation.of(e / math.sqrt(len(e)), DATA_ROUND_OFF) for e in self._centred]

    def __repr__(self) -> str:
        return "<Noise with {} stage(s) of {} sample(s) of {} term(s)>".format(*self.samples.shape)


def _learn_names(axis: Axis, name: str, value: Any) -> None:
    """Name the noise terms after the keys of a dict, or the last labels of other data."""
    if isinstance(value, list | tuple):
        for item in value:
            _learn_names(axis, name, item)
    elif not isinstance(value, Mapping):
        axis.learn_names(name, value, -1)
    elif axis.names is None and not are_positions(list(value)):
        axis.names = Axis.named(axis.noun, list(value)).names


def _dated_as_column(name: str, value: Any) -> Any:
    """Return a pandas Series by date as a plain column over time, and anything else as it is."""
    if is_pandas(value) and value.ndim == 1 and are_dates(list(value.index)):
        return real_array(name, aligned(name, value, TIME))[:, None]
    return value


def _unlabelled(rows: Any) -> Any:
    """Return a pandas Series as the plain rows of one noise term, and anything else as it is."""
    return rows.to_numpy() if is_pandas(rows) and rows.ndim == 1 else rows


def _by_column(given: Any, axis: Axis) -> Any:
    """Return samples without labels, with the columns of all tables in the order of the first.

    The labels of rows, such as dates, mean nothing. Those of the columns go into `axis`. Within a
    list, a Series or a dict of numbers is one row.
    """
    if isinstance(given, list | tuple):
        return [_by_column(item, axis) for item in given]
    if not (is_pandas(given) or isinstance(given, Mapping)):
        return given
    columns = [real_array(f"samples[{label!r}]", _unlabelled(x)) for label, x in given.items()]
    shapes = sorted({column.shape for column in columns})
    if len(shapes) != 1 or len(shapes[0]) > 1:
        raise ValueError(
            f"samples must have flat columns of one length, but has the shapes {shapes}. Give one "
            "for each noise term, and by time a list of such tables."
        )
    labels = distinct("The labels of samples", [label for label, _ in given.items()])
    positions = {label: position for position, label in enumerate(labels)}
    _learn_names(axis, "samples", positions)
    order = np.array(aligned("samples", positions, axis.names), int)
    return np.stack(columns, axis=-1)[..., order]
