"""Tests by their cost on two cores. Those that are named nowhere here are in `make test`."""

import re

# In CI too: most take over eight seconds.
SLOW = re.compile(
    r"the_manual\[(recipes|control-tutorial|tutorial|interface|derivatives)|test_example\["
    r"|first_and_second_derivatives|changed_future|a_shared_decision|an_optimal_warm_start"
    r"|lowers_for_accelerators|a_failed_member|stiff_reactor|through_a_scan|feedback_respects"
    r"|free_end_times_match_ipopt\[(robot|Goddard|particle)|moving_horizon|a_rare_node"
    r"|test_the_optimum\[(nonlinear|tree)|test_the_derivatives|params_of_any_kind|no_rule"
    r"|docstrings\[ddpjax.control.reform|the_papers_study|water_values_match_the_costates"
    r"|few_iterations_converge|warm_starts_halve|devices_and_processes|an_optimal_duration"
    r"|parts_at_once\[True|tailwater_efficiency|weighted_traces|left_under_jit|other_horizons"
    r"|changes_no_benefit|contact_and_a_free|a_float32_gradient"
)
# In `make test-all` only.
VERY_SLOW = re.compile(
    r"colorado_on|folsom|paper_study|papers_study\[ten|keep_pace.*(push|head)|known_optima\["
    r"(HYDROELL|DTOC[56])|quadratically\[DTOC[56]|ilqr|constant_bounds|second_derivatives\[Active"
    r"|harm_no_other|smoothing|family\[(river 20|pendulum|unstable|log)|riccati_in_one_step\[17"
    r"|badly_scaled|wrong_forecasts|quadrotor|mjx|changes_no_benefit\[ranks|travel_time$"
    r"|contact_and_a_free_end_time\[(cart|ducted)"
)
