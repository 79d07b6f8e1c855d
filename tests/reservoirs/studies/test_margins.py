"""Water values and the costs of limits at kinks, against one-sided differences."""

import pytest
from numpy.testing import assert_allclose

POND = """time.steps = 4
[[reservoir]]
name = "pond"
downstream = "lake"
inflow = {inflow}
storage = {{ initial = {initial}, max = 3, final_value = 0.5 }}
release = {{ max = {outlet}, benefit = [1, 3, 2, 1] }}
spill = true
[[reservoir]]
name = "lake"
inflow = 2000
storage = {{ initial = 20000, max = 50000, final_value = 0.5 }}
release = {{ max = 10000, benefit = 1 }}
spill = true
"""
CASES = {
    "dry": {"inflow": [0, 0, 0, 2], "initial": 0, "outlet": 5},
    "full": {"inflow": [0, 2, 2, 2], "initial": 3, "outlet": 2},
    "closed": {"inflow": [0, 1, 0, 0], "initial": 2, "outlet": 0},
}


@pytest.mark.parametrize("name", CASES)
def test_they_are_what_one_more_unit_earns(model, name):
    case = CASES[name]
    plan = model(POND.format(**case)).solve(tol=1e-11)

    def slope(**changes):
        return (model(POND.format(**case | changes)).solve(tol=1e-11).benefit - plan.benefit) / 0.01

    summary = plan.summary()
    wetter = ([flow + 0.01 * (t == i) for t, flow in enumerate(case["inflow"])] for i in range(4))
    wanted = [slope(inflow=inflow) for inflow in wetter]
    assert_allclose(summary["reservoirs"]["pond"]["water_value"], wanted, atol=1e-3)
    gains = {(one["limit"], one["reservoir"]): one["gain"] for one in summary["costly_limits"]}
    wider = slope(outlet=case["outlet"] + 0.01)
    assert_allclose(gains.get(("release.max", "pond"), 0), wider, atol=1e-3)
