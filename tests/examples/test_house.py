import runpy

import numpy as np


def test_the_runs_of_a_morning_stay_comfortable_within_the_chosen_sizes(script, tmp_path):
    example = runpy.run_path(str(script))
    m, gap, runs = example["main"](tmp_path, hours=8)
    air, _, tank = runs.states[:, 1:].T
    assert (air.min(axis=1) >= example["COMFORT"][:8] - 1e-4).all()
    assert -1e-4 <= tank.min() <= tank.max() <= m.tank.value + 1e-4
    power = runs.inputs[..., 0] / np.array(example["COP"])[runs.modes]
    assert power.max() <= m.pump.value + 1e-4
    assert 0 < gap.bound < gap.design == m.cost()
    assert (tmp_path / "house.png").exists()
