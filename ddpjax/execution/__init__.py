"""How the solver's code is compiled and run. Nothing here changes what it computes.

An algorithm is written once, as `compiled` functions and the `control_flow` between them. Under
`jit` that flow is `lax`'s, and the whole solve is one program. Outside `jit` the flow is Python's,
and each function is compiled apart: only if it is reached, and once for all problems of the same
shapes. Python can then hear Ctrl-C, and print as it goes.
"""
