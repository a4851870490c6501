"""A bounded noise as further disturbance, which is how limits on every path see it.

No probability enters such a limit, so e_t less its mean is just more entries of d_t, which lie in
the noise's range whatever the modes and the other steps are:

    d⁺_t = (d_t, e_t - mean_t)        Bd⁺ = [Bd Bs]        Dd⁺ = [Dd Ds].

The model copy takes zero for the new entries, so the purified outputs and the gains stay as they
are. The methods then bound the noise as they bound any ζ.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_mjls.problem import System, Uncertainty
from pyomo_mjls.problem.plant.noise import Noise
from pyomo_mjls.problem.plant.noise_range import Range
from pyomo_mjls.problem.policies.model_copy import ModelCopy
from pyomo_mjls.problem.reading.matching import default_names
from pyomo_mjls.problem.reading.schedules import stored_part
from pyomo_mjls.problem.sets.geometry.region import Region
from pyomo_mjls.problem.sets.kinds.base import Inequalities
from pyomo_mjls.problem.sets.kinds.ellipsoids import Ellipsoids
from pyomo_mjls.problem.sets.kinds.polytope import Halfspaces
from pyomo_mjls.support.linalg import Array, Indices


def widened_copy(copy: ModelCopy) -> ModelCopy:
    """Return a model copy on the plant whose disturbance is d⁺, and which has no noise e.

    A model copy never has noise that multiplies, so nothing is lost.
    """
    plant = copy.system
    stated = plant.stated
    names = (*plant.disturbance_names, *default_names("e", plant.n_e))
    without_noise = {
        name: getattr(plant, name)[..., :0] for name in ("Bs", "Ds", "A_noise", "B_noise")
    }
    widened = plant.unchecked_copy(
        Bd=_side_by_side(plant.Bd, stated.Bs),
        Dd=_side_by_side(plant.Dd, stated.Ds),
        **without_noise,
        noise=None,
        layout=replace(plant.layout, disturbance_names=names),
    )
    centre = np.zeros(widened.n_zeta)
    centre[_positions(plant, len(plant.Bd))[0]] = copy.centre
    return replace(copy, system=widened, centre=centre)


def widened_set(plant: System, uncertainty: Uncertainty) -> Uncertainty:
    """Return the set of ζ⁺ = (z, d⁺_0, d⁺_1, ...): that of ζ, times each stage's range."""
    noise = stated_noise(plant)
    n_stages = len(plant.Bd)
    ranges = [noise.ranges[stage] for stage in noise.stages(n_stages)]
    # First stack ζ on the noise of all stages, and then sort the rows into the order of ζ⁺.
    order = np.argsort(np.concatenate(_positions(plant, n_stages)))
    centre = np.concatenate([uncertainty.centre, *(one.centre for one in ranges)])
    bases = [uncertainty.sparse_basis, *(sparse.csr_array(one.basis) for one in ranges)]
    basis = sparse.csr_array(sparse.block_diag(bases))

    size = basis.shape[1]
    starts = np.cumsum([part.shape[1] for part in bases])
    families = [_placed(family, 0, size) for family in uncertainty.region.families]
    families += [
        _placed(_inequalities(one), start, size)
        for one, start in zip(ranges, starts, strict=False)
        if one.basis.size
    ]
    return Uncertainty(centre[order], basis[order], Region.of(size, families))


def split_zeta(plant: System, widened: Array, steps: int) -> tuple[Array, Array]:
    """Return the ζ and the noise e (steps, n_e) that a ζ⁺ of so many steps stands for."""
    noise = stated_noise(plant)
    of_zeta, of_noise = _positions(plant, steps)
    e = noise.mean[noise.stages(steps)] + widened[of_noise].reshape(steps, plant.n_e)
    return widened[of_zeta], e


def stated_noise(plant: System) -> Noise:
    """Return the law of e as the user gave it, for a plant that has one."""
    assert plant.stated.noise is not None
    return plant.stated.noise


def _positions(plant: System, steps: int) -> tuple[Indices, Indices]:
    """Return where the entries of ζ, and those of the noise, stand in a ζ⁺ of so many steps."""
    width = plant.n_d + plant.n_e
    by_step = plant.n_x + np.arange(steps * width).reshape(steps, width)
    d, e = np.hsplit(by_step, [plant.n_d])
    return np.append(np.arange(plant.n_x), d), e.ravel()


def _side_by_side(left: Array, right: Array) -> Array:
    """Join two matrices by time and mode, and store what repeats in both only once."""
    parts = stored_part(left), stored_part(right)
    rows = np.broadcast_shapes(*(part.shape[:3] for part in parts))
    joined = np.concatenate([np.broadcast_to(M, (*rows, M.shape[3])) for M in parts], axis=3)
    return np.broadcast_to(joined, (*left.shape[:3], joined.shape[3]))


def _inequalities(one: Range) -> Inequalities:
    """Return the inequalities on the ξ of a range, each in a group of its own.

    Without faces, each entry of ξ is an ellipsoid of one dimension, which gives the unit box.
    """
    n = one.basis.shape[1]
    kind = Ellipsoids if one.faces is None else Halfspaces
    matrix, limits = one.faces or (np.eye(n), np.zeros(n))
    source = np.full(len(limits), "the noise's range", object)
    return kind(sparse.csr_array(matrix), 0.0 - limits, np.arange(len(limits)), source)


def _placed(family: Inequalities, start: int, size: int) -> Inequalities:
    """Return inequalities on the coordinates from `start` on, among `size` of them."""
    own = family.matrix
    matrix = sparse.csr_array((own.data, own.indices + start, own.indptr), (own.shape[0], size))
    return replace(family, matrix=matrix)
