"""Solvers that are compiled once, saved, and loaded where their functions are unknown."""

import dataclasses
import io
import json
import subprocess
import sys
import zipfile
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ddpjax
from ddpjax.storage import portable


class Tank(NamedTuple):
    level: np.ndarray


def filling(size=1, steps=6):
    """Linear, and solved by hand: it buys where the price is below the end value of 2."""
    return ddpjax.Problem(
        lambda x, p, t, params: params["price"][t] * p.sum(),
        lambda x, p, t, params: Tank(x.level + p),
        Tank(np.zeros(size)),
        steps,
        terminal_loss=lambda x, params: -params["worth"] * x.level.sum(),
        control_bounds=(0.0, 1.0),
        params={"price": np.resize([1.0, 3.0], steps), "worth": 2.0},
    ), np.zeros((steps, size))


@pytest.fixture(scope="module")
def solver():
    # Sixteen states are enough for the sweeps to call LAPACK.
    return ddpjax.CompiledSolver(*filling(16))


def test_a_call_takes_a_new_start_params_or_guess(solver):
    assert (first := solver()).objective == pytest.approx(-3 * 16)
    assert solver(initial_state=Tank(np.ones(16, int))).objective == pytest.approx(-5 * 16)
    assert solver(params={"worth": 4}).objective == pytest.approx(-12 * 16)
    assert (
        solver(guess=first).iterations
        < first.iterations
        == solver(guess=np.zeros((6, 16))).iterations
    )
    with pytest.warns(ddpjax.SolveWarning, match="NON_FINITE"):
        assert not solver(params={"worth": np.nan}).success


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"initial_state": Tank(np.zeros(3))}, "initial_state has shape"),
        ({"params": {"wroth": 1.0}}, "params has shape"),
        ({"guess": np.zeros((5, 16))}, "guess has shape"),
    ],
)
def test_another_shape_is_refused(solver, arguments, words):
    with pytest.raises(ValueError, match=words):
        solver(**arguments)


def test_a_new_process_loads_it_without_its_functions_or_classes(solver, tmp_path):
    solver.save(tmp_path / "solver")
    code = (
        "import ddpjax, sys; solver = ddpjax.CompiledSolver.load(sys.argv[1]);"
        "found = solver(params={'worth': 4.0}, guess=solver());"
        "print([float(found.objective), float(found.states.level[-1, 0])])"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path / "solver"])
    assert json.loads(printed) == pytest.approx([-12 * 16, 6])


@pytest.mark.parametrize("source", ["a file", "the cache of JAX"])
def test_code_that_was_loaded_can_be_saved_again(source, tmp_path, monkeypatch):
    """XLA leaves the kernels out of such code, and says so only when it is run."""
    original, path = ddpjax.CompiledSolver(*filling()), tmp_path / "solver"
    original.save(path)
    if source == "a file":
        ddpjax.CompiledSolver.load(path).save(path)
    else:
        jax.clear_caches()
        ddpjax.CompiledSolver(*filling()).save(path)
    monkeypatch.setattr(portable, "compile_lowered", pytest.fail)
    assert ddpjax.CompiledSolver.load(path)().objective == pytest.approx(-3)


@pytest.mark.slow
def test_another_machine_compiles_it_again(solver, tmp_path, monkeypatch):
    solver.save(tmp_path / "solver")
    monkeypatch.setattr(portable, "describe_machine", lambda: "another")
    monkeypatch.setattr(portable.experimental, "load_executable", pytest.fail)
    assert ddpjax.CompiledSolver.load(tmp_path / "solver")().objective == pytest.approx(-48)


@pytest.mark.slow
def test_a_loaded_solver_can_be_mapped_but_not_differentiated(tmp_path):
    ddpjax.CompiledSolver(*filling()).save(tmp_path / "solver")
    loaded = ddpjax.CompiledSolver.load(tmp_path / "solver")

    def objective(worth):
        return loaded(params={"worth": worth}).objective

    assert jax.vmap(objective)(jnp.array([2.0, 4.0])) == pytest.approx(np.array([-3, -12]))
    with pytest.raises(TypeError, match="no derivatives"):
        jax.grad(objective)(2.0)


@pytest.mark.slow
def test_a_controller_that_is_built_under_grad_has_derivatives():
    problem, guess = filling()

    def objective(worth):
        controller = ddpjax.Controller(
            problem.replace(params=problem.params | {"worth": worth}), guess, 30
        )
        return controller.step(controller.start(), Tank(np.zeros(1)))[1].objective

    assert jax.grad(objective)(2.0) == pytest.approx(-3)


def with_format(saved, number):
    contents = json.loads(zipfile.ZipFile(io.BytesIO(saved)).read("ddpjax.json"))
    with zipfile.ZipFile(changed := io.BytesIO(), "w") as file:
        file.writestr("ddpjax.json", json.dumps(contents | {"format": number}))
    return changed.getvalue()


def test_a_file_names_no_folder_and_none_of_our_modules(solver, tmp_path):
    solver.save(tmp_path / "solver")
    with zipfile.ZipFile(tmp_path / "solver") as file:
        saved = b"".join(map(file.read, file.namelist()))
    for name in (sys.prefix, Path(ddpjax.__file__).parent, Path(__file__).parent, "ddpjax.sol"):
        assert str(name).encode() not in saved


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Goal:
    size: float
    name: str = dataclasses.field(metadata={"static": True})


@pytest.mark.slow
def test_free_params_a_reformulation_and_a_class_survive_saving(tmp_path):
    """The least of 3 (size / 3)² + (size − goal)² is at three quarters of the goal."""
    problem = ddpjax.Problem(
        lambda x, p, t, q: p @ p,
        lambda x, p, t, q: x + p,
        [0.0],
        3,
        terminal_loss=lambda x, q: (q["size"] - q["goal"].size) ** 2,
        terminal_equality=lambda x, q: x - q["size"],
        params={"size": 1, "goal": Goal(2.0, "far"), "note": "text"},
        free_params={"size": (0, 5)},
    )
    problem = ddpjax.with_control_change(problem, [0.0], bounds=(-9, 9))
    ddpjax.CompiledSolver(problem, np.zeros((3, 1))).save(tmp_path / "solver")
    loaded = ddpjax.CompiledSolver.load(tmp_path / "solver")
    found = loaded(params={"goal": Goal(4.0, "far")}, guess=loaded())
    assert found.params["size"] == pytest.approx(3) and found.params["goal"].name == "far"
    assert np.ravel(found.states) == pytest.approx([0, 1, 2, 3], abs=1e-6)


def test_a_damaged_file_is_refused_and_another_is_not_overwritten(solver, tmp_path):
    solver.save(path := tmp_path / "solver")
    with pytest.raises(ValueError, match="holds a CompiledSolver"):
        ddpjax.Controller.load(path)
    whole = path.read_bytes()
    for content, words in (
        (whole[:-9], "damaged"),
        (whole[:9999] + bytes([whole[9999] ^ 1]) + whole[10000:], "damaged"),
        (with_format(whole, 7), "format 7"),
        (b"notes", "not a solver"),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=words):
            ddpjax.CompiledSolver.load(path)
    with pytest.raises(FileExistsError):
        solver.save(path)
    assert path.read_bytes() == b"notes"


def test_a_saved_controller_takes_the_same_arguments_and_gives_the_same_controls(tmp_path):
    (fresh := ddpjax.Controller(*filling())).save(tmp_path / "controller")
    for controller in (fresh, ddpjax.Controller.load(tmp_path / "controller")):
        command, plan = controller.step(controller.start(), Tank(np.zeros(1)))
        assert command.control == pytest.approx(1, abs=1e-6) and command.violation == 0
        command, _ = controller.step(plan, Tank([1]), {"worth": 0.5})
        assert command.control == pytest.approx(0, abs=1e-6)
        with pytest.raises(ValueError, match="params has shape"):
            controller.step(plan, Tank([1]), {"wroth": 0.5})


@pytest.mark.slow
def test_a_function_that_solves_can_be_exported():
    problem, guess = filling()
    problem = problem.replace(
        transition=lambda x, p, t, params: x + p, terminal_loss=lambda x, params: -2 * x.sum()
    )
    solve = jax.jit(lambda x: ddpjax.solve(problem.replace(initial_state=x), guess))
    saved = jax.export.export(solve)(jnp.zeros(1)).serialize()
    assert jax.export.deserialize(saved).call(jnp.ones(1)).objective == pytest.approx(-5)
