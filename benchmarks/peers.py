"""HiGHS, PIQP, IPOPT and Fatrop on a `Case`: sparse, expanded, with exact Hessians."""

import contextlib
import shutil
import tempfile
import time
import types
from typing import NamedTuple

import casadi as ca
import highspy
import numpy as np
import piqp
from scipy import sparse

import ddpjax

from .case import STAGE_FUNCTIONS, TERMINAL_FUNCTIONS

CASADI = types.SimpleNamespace(
    sum=ca.sum1,
    stack=ca.vcat,
    concatenate=ca.vcat,
    asarray=lambda values: ca.sparsify(ca.DM(values)) if np.ndim(values) == 2 else ca.DM(values),
    **{name: getattr(ca, name) for name in "arcsin cos exp log sin sqrt tan tanh".split()},
    clip=lambda values, low, high: ca.fmin(ca.fmax(values, low), high),
)

LONGEST_COMPILED = 20_000  # operations; GCC takes minutes over the Hessian of more


class Answer(NamedTuple):
    solved: bool
    status: str
    objective: float
    iterations: int
    seconds: float
    variables: np.ndarray
    multipliers: np.ndarray  # of the constraints
    on_bounds: np.ndarray | None = None


def stage_functions(case):
    """Each function of the case as a CasADi function of (x, p, data), and the data by step."""
    horizon, n, m = case.sizes
    x, p = ca.SX.sym("x", n), ca.SX.sym("p", m)
    tables = {name: np.reshape(rows, (horizon, -1)) for name, rows in case.series.items()}
    d = {name: ca.SX.sym(name, rows.shape[1]) for name, rows in tables.items()}
    inputs = [x, p, ca.vertcat(ca.SX(0, 1), *d.values())]
    functions = {}
    for names, arguments in ((STAGE_FUNCTIONS, (x, p, d)), (TERMINAL_FUNCTIONS, (x,))):
        for name in names:
            absent = ca.SX(int(name.endswith("loss")), 1)
            value = getattr(case, name)(CASADI, *arguments) if getattr(case, name) else absent
            functions[name] = ca.Function(name, inputs if len(arguments) > 1 else [x], [value])
    return functions, np.hstack([np.zeros((horizon, 0)), *tables.values()])


class Transcription:
    """Multiple shooting, in the order that Fatrop needs: x₀, p₀, x₁, p₁, …, x_N."""

    def __init__(self, case):
        self.case = case
        horizon, n, m = case.sizes
        f, data = stage_functions(case)
        stages, last = ca.SX.sym("w", n + m, horizon), ca.SX.sym("x", n)
        tree = case.tree or ddpjax.Tree(np.arange(horizon) - 1, np.ones(horizon))
        self.sources, leaves = (tree.parent + 1).tolist(), tree.leaves
        reached = ca.horzcat(stages[:n, :], last)
        values = {
            name: f[name].map(horizon)(reached[:, self.sources], stages[n:, :], data.T)
            for name in STAGE_FUNCTIONS
        }
        values |= {
            name: f[name].map(len(leaves))(reached[:, (leaves + 1).tolist()])
            for name in TERMINAL_FUNCTIONS
        }
        gaps = reached[:, 1:] - values["transition"]
        g, h = values["inequality"], values["equality"]
        end_g, end_h = ca.vec(values["terminal_inequality"]), ca.vec(values["terminal_equality"])
        losses = ca.horzcat(values["loss"], values["terminal_loss"])
        self.nlp = {
            "x": ca.vertcat(ca.vec(stages), last),
            "f": ca.densify(losses @ ca.DM(np.r_[tree.probability, tree.probability[leaves]])),
            "g": ca.densify(ca.vertcat(ca.vec(ca.vertcat(gaps, h, g)), end_h, end_g)),
        }
        stage_low = np.r_[np.zeros(n + h.shape[0]), np.full(g.shape[0], -np.inf)]
        low = np.r_[np.tile(stage_low, horizon), np.zeros(end_h.numel()), [-np.inf] * end_g.numel()]
        states, controls = case.limits("state_bounds"), case.limits("control_bounds")
        if case.terminal_state is not None:
            states[0][leaves] = states[1][leaves] = case.terminal_state
        self.inputs = {
            "x0": self.flatten(self._rollout(f["transition"], data, states), case.guess),
            "lbx": self.flatten(states[0], controls[0]),
            "ubx": self.flatten(states[1], controls[1]),
            "lbg": low,
            "ubg": np.zeros_like(low),
        }

    def flatten(self, later_states, controls):
        states = np.vstack([self.case.initial_state, later_states])
        return np.r_[np.hstack([states[:-1], controls]).ravel(), states[-1]]

    def controls(self, variables):
        horizon, n, _ = self.case.sizes
        return variables[:-n].reshape(horizon, -1)[:, n:]

    def _rollout(self, transition, data, limits):
        """The guess simulated within the state bounds; x₀ throughout if that blows up."""
        if self.case.states is not None:
            return np.clip(self.case.states[1:], *limits)
        states = [self.case.initial_state]
        for k, p, row, low, high in zip(self.sources, self.case.guess, data, *limits, strict=True):
            states.append(np.clip(transition(states[k], p, row).full().ravel(), low, high))
        if np.all(np.abs(states) < 1e14):
            return np.array(states[1:])
        return np.clip(self.case.initial_state, *limits)

    def ipopt(self, tol=1e-8, **options):
        """A function that solves from the guess and returns an `Answer`."""
        options = {"print_level": 0, "sb": "yes", "tol": tol, **options}
        return self._nlp_solver("ipopt", {"ipopt": options})

    def polished(self, answer):
        """The objective of IPOPT's answer, taken on to 1e-11 with bounds that are not relaxed."""
        close = (
            "bound_push",
            "slack_bound_push",
            "mult_bound_push",
            "bound_frac",
            "slack_bound_frac",
        )
        options = {f"warm_start_{name}": 1e-11 for name in close}
        run = self.ipopt(
            1e-11, bound_relax_factor=0, warm_start_init_point="yes", mu_init=1e-9, **options
        )
        further = run(x0=answer.variables, lam_g0=answer.multipliers, lam_x0=answer.on_bounds)
        return further.objective if further.solved else answer.objective

    def fatrop(self, tol=1e-8, jit=False, **own):
        """With `jit`, CasADi compiles the functions, unless they are too long for a C compiler."""
        options = {
            "structure_detection": "auto",
            "equality": [bool(low == 0) for low in self.inputs["lbg"]],
            "fatrop": {"print_level": 0, "tol": tol, "max_iter": 1000, **own},
        }
        length = ca.Function("f", [self.nlp["x"]], [self.nlp["f"], self.nlp["g"]]).n_instructions()
        if jit and length <= LONGEST_COMPILED and shutil.which("gcc"):
            options |= {
                "jit": True,
                "jit_cleanup": False,
                "jit_options": {"flags": ["-O1"], "cleanup": False},
            }
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            return self._nlp_solver("fatrop", options)

    def _nlp_solver(self, plugin, options):
        quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        solver = ca.nlpsol("peer", plugin, self.nlp, {**quiet, **options})
        inputs = {name: ca.DM(values) for name, values in self.inputs.items()}

        def run(**changes):
            started = time.perf_counter()
            result = solver(**inputs | changes)
            seconds, stats = time.perf_counter() - started, solver.stats()
            iterations = stats.get("fatrop", {}).get("iterations_count", stats.get("iter_count"))
            variables, multipliers = (result[name].full().ravel() for name in ("x", "lam_g"))
            status = str(stats["return_status"])
            return Answer(
                stats["success"],
                status,
                float(result["f"]),
                iterations,
                seconds,
                variables,
                multipliers,
                result["lam_x"].full().ravel(),
            )

        return run

    def linear_program(self, unit=1.0):
        """In multiples of `unit`, since the tolerances of HiGHS are absolute."""
        w, f, g = (self.nlp[name] for name in "xfg")
        parts = ca.Function("parts", [w], [f, ca.gradient(f, w), g, ca.jacobian(g, w)])
        offset, cost, constant, matrix = parts(0)
        lp, constant, matrix = highspy.HighsLp(), constant.full().ravel(), matrix.sparse()
        lp.num_row_, lp.num_col_ = matrix.shape
        lp.offset_, lp.col_cost_ = float(offset) / unit, cost.full().ravel()
        lp.col_lower_, lp.col_upper_ = self.inputs["lbx"] / unit, self.inputs["ubx"] / unit
        lp.row_lower_, lp.row_upper_ = (
            (self.inputs[side] - constant) / unit for side in ("lbg", "ubg")
        )
        lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
        lp.a_matrix_.value_ = matrix.data
        return lp

    def highs(self, algorithm="simplex", unit=1.0, **options):
        lp = self.linear_program(unit)

        def run():
            answer = run_highs(lp, algorithm, **options)
            return answer._replace(objective=unit * answer.objective)

        return run

    def piqp(self, kkt_solver="sparse_ldlt"):
        """At its default tolerances: 1e-8 absolute and 1e-9 relative. Set-up is not timed."""
        lp = self.linear_program()
        stored = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
        matrix = sparse.csc_matrix(stored, (lp.num_row_, lp.num_col_)).tocsr()
        low, high, least, most = map(
            np.array, (lp.col_lower_, lp.col_upper_, lp.row_lower_, lp.row_upper_)
        )
        fixed, equal, solver = low == high, least == most, piqp.SparseSolver()
        solver.settings.kkt_solver = getattr(piqp.KKTSolver, kkt_solver)
        solver.setup(
            sparse.csc_matrix((lp.num_col_, lp.num_col_)),
            np.array(lp.col_cost_),
            sparse.vstack([sparse.eye(lp.num_col_, format="csr")[fixed], matrix[equal]], "csc"),
            np.r_[low[fixed], least[equal]],
            matrix[~equal].tocsc(),
            least[~equal],
            most[~equal],
            np.where(fixed, -np.inf, low),
            np.where(fixed, np.inf, high),
        )

        def run():
            started = time.perf_counter()
            status = solver.solve()
            seconds, found = time.perf_counter() - started, solver.result
            objective = found.info.primal_obj + lp.offset_
            return Answer(
                status == piqp.PIQP_SOLVED,
                str(status),
                objective,
                found.info.iter,
                seconds,
                found.x,
                found.y,
            )

        return run


def run_highs(lp, algorithm="simplex", **options):
    solver = highspy.Highs()
    for name, value in {"output_flag": False, "solver": algorithm, **options}.items():
        solver.setOptionValue(name, value)
    solver.passModel(lp)
    started = time.perf_counter()
    solver.run()
    seconds, info, found = time.perf_counter() - started, solver.getInfo(), solver.getSolution()
    status = solver.modelStatusToString(solver.getModelStatus())
    iterations = info.ipm_iteration_count if algorithm == "ipm" else info.simplex_iteration_count
    return Answer(
        status == "Optimal",
        status,
        info.objective_function_value,
        iterations,
        seconds,
        np.array(found.col_value),
        np.array(found.row_dual),
    )
