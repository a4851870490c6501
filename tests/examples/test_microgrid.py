import runpy


def test_no_run_breaks_a_limit_from_dawn_to_noon(script, tmp_path):
    example = runpy.run_path(str(script))
    m, runs = example["main"](tmp_path, hours=range(6, 11))
    size, slack = m.size.value, 1e-3
    assert len(runs) == 10_000
    assert 0.1 * size - slack <= runs.states.min() < runs.states.max() <= size + slack
    assert runs.inputs.min() >= -slack
    assert runs.inputs[..., 0].max() <= example["TURBINE"] * m.build.value + slack
    assert (tmp_path / "microgrid.png").exists()
