"""Tests by their cost on two cores. Those that are named nowhere here are in `make test`."""

import re

# In CI too: most take over eight seconds.
SLOW = re.compile(
    r"the_manual\[derivatives|test_example\["
    r"|first_and_second_derivatives|changed_future|a_shared_decision"
    r"|lowers_for_accelerators|a_failed_member|feedback_respects"
    r"|free_end_times_match_ipopt\[particle|moving_horizon|a_rare_node"
    r"|test_the_optimum\[(nonlinear|tree)|test_the_derivatives|params_of_any_kind|no_rule"
    r"|water_values_match_the_costates"
    r"|few_iterations_converge|tailwater_efficiency"
    r"|changes_no_benefit|units_change_no_plan|a_truncated_cache|a_shared_cache|does_not_trace"
    r"|risks_come_from|a_weak_cart|an_option_changes|infeasible_branch"
    r"|from_training_to_use|no_later_forecast|on_a_small_tree|ctrl_c_keeps"
    r"|with_head_match_ipopt|brazil_from|a_saved_controller|another_machine|can_be_exported"
    r"|saved_again|can_be_mapped|built_under_grad|other_dtypes_compile|diffrax_needs|debug_nans_passes|parts_at_once|all_outcomes"
    r"|docstrings\[ddpjax.compiled|costs_far_apart_leave|family\[orbit"
    r"|tuning_nears|each_run_of_a_sweep|evaporation_matches_highs|a_frontier"
)
# In `make test-all` only.
VERY_SLOW = re.compile(
    r"colorado_on|folsom|paper_study|papers_study|keep_pace.*(push|head)|known_optima\["
    r"(HYDROELL|DTOC[56])|quadratically\[DTOC[56]|ilqr|constant_bounds|second_derivatives\[Active"
    r"|harm_no_other|smoothing|family\[(river 20|pendulum|unstable|log)|riccati_in_one_step\[17"
    r"|badly_scaled|wrong_forecasts|quadrotor|mjx|changes_no_benefit\[ranks|travel_time$"
    r"|contact_and_a_free_end_time|other_horizons|two_fused_solves|a_controller_an_ensemble"
    r"|a_rule_that_raises|needs_no_operation_without_a_rule\[(?!ten|four)|left_under_jit|weighted_traces"
    r"|a_float32_gradient|size_reservoirs|recover_weights|an_optimal_duration|a_stiff_reactor"
    r"|lowers_for_accelerators\[Active|docstrings\[ddpjax.control|devices_and_processes"
    r"|warm_starts_halve|match_ipopt\[(robot|Goddard)|through_a_scan|the_manual\[interface"
    r"|test_brazil$|of_a_plan_with_many|also_under_jit_vmap|a_hedge_on_a_forecast|battery"
    r"|the_manual\[(policies|what-if|recipes|control-tutorial|tutorial)"
    r"|an_optimal_warm_start|an_endless_regulator"
)
