"""The error dynamics, against a plant and its model copy that are stepped side by side."""

import numpy as np
import pytest

import pyomo_mjls as mj
from pyomo_mjls.problem.policies.model_copy import ModelCopy


@pytest.mark.parametrize("purify", ["known", "inputs"])
def test_the_matrix_gives_the_purified_outputs_and_the_next_error(purify):
    draw = np.random.default_rng(0).standard_normal
    shapes = {"A": (3, 3), "B": (3, 1), "C": (2, 3), "Bd": (3, 2), "Dd": (2, 2), "Bs": (3, 1)}
    data = {name: draw((4, 2, *shape)) for name, shape in (shapes | {"Ds": (2, 1)}).items()}
    chain = mj.MarkovChain(np.full((2, 2), 0.5), 0)
    plant = mj.System(**data, drift=draw((4, 2, 3)), x0=draw(3), chain=chain, horizon=4)
    centre = draw(plant.n_zeta)
    copy = ModelCopy.of(plant, draw((4, 2, 1, 3)), draw((4, 2, 3, 2)), centre, purify)
    errors = copy.errors(centre)

    x = plant.x0 + centre[:3]
    estimate = copy.offsets.start
    assert x - estimate == pytest.approx(errors.mismatch.start)
    for at, d_centre in zip(enumerate([0, 1, 1, 0]), centre[3:].reshape(4, 2), strict=True):
        u, d, e = draw(1), draw(2), draw(1)
        predicted = errors.matrix(at) @ np.concatenate([[1], x - estimate, d, e])
        y = plant.C[at] @ x + plant.Dd[at] @ (d_centre + d) + plant.Ds[at] @ e
        v = y - copy.output(*at, estimate)
        x = plant.A[at] @ x + plant.B[at] @ u + plant.drift[at]
        x += plant.Bd[at] @ (d_centre + d) + plant.Bs[at] @ e
        estimate = copy.advance(*at, estimate, u, v)
        assert predicted == pytest.approx(np.append(v, x - estimate))
