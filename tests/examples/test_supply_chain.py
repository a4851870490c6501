import runpy


def test_neither_the_policy_nor_the_rule_ships_what_is_not_there(script, tmp_path):
    example = runpy.run_path(str(script))
    m, runs, bill = example["main"](tmp_path, periods=4, step=50)
    for each in runs, example["base_stock"](runs, 320, 130):
        assert min(each.inputs.min(), each.states[..., 1].min()) >= -1e-4
    assert runs.evaluate(bill).mean() <= m.cost()
    assert (tmp_path / "supply_chain.png").exists()
