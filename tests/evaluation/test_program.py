"""An external program as the objective."""

import subprocess
import sys

import psutil
import pytest

import islands
from islands.evaluation.simulator import launch
from islands.evaluation.simulator.launch import ProgramError
from islands.evaluation.simulator.program import Program
from islands.problem.problem import make_problem
from islands.shipping.package import Unpacked, ship
from tests.waiting import wait_for


def program(folder, source, *arguments, names=(), integers=()):
    (folder / "sim.py").write_text(f"import os, sys, time\n{source}\n")
    return Program([sys.executable, "-S", "sim.py", *arguments], str(folder), names, integers)


def test_the_numbers_follow_the_command_and_are_its_input(tmp_path):
    source = "assert sys.argv[1:] == ['$HOME; *', '0.1', '-3'] and input() == '0.1 -3'\nprint('log')\nprint(2.5, '\\n')"
    assert program(tmp_path, source, "$HOME; *", integers=[1])([0.1, -3.0]) == 2.5


def test_placeholders_take_the_numbers_instead(tmp_path):
    source = "assert sys.argv[1:] == ['--b=2.0', '{other}', '0.30000000000000004']\nprint(1)"
    assert program(tmp_path, source, "--b={b}", "{other}", "{a}", names=["a", "b"])([0.1 + 0.2, 2.0]) == 1


@pytest.mark.parametrize(
    ("printed", "value"),
    [(" 1.5D+02\r\n", 150), ("-Inf", -float("inf")), ("\xff\n1 -2", [1, -2]), ("x" * 2**21 + "\n4", 4)],
    ids=["fortran", "infinite", "several", "long log"],
)
def test_ways_to_print_a_value(tmp_path, printed, value):
    (tmp_path / "out").write_bytes(printed.encode("latin-1"))
    assert program(tmp_path, "sys.stdout.buffer.write(open('out', 'rb').read())")([0]) == value


@pytest.mark.parametrize(
    ("source", "said"),
    [
        ("print(1); sys.exit('mesh too coarse')", "exited with status 1; its standard error ends:\nmesh too coarse"),
        ("os.kill(os.getpid(), 9)", "was ended by SIGKILL"),
        ("print('no licence', file=sys.stderr)", "printed nothing; its standard error ends:\nno licence"),
        ("print('step 3 of 5')", "printed 'step 3 of 5'"),
        ("print('1,5')", "printed '1,5'"),
    ],
)
def test_a_failure_is_named(tmp_path, source, said):
    with pytest.raises(ProgramError, match=said):
        program(tmp_path, source)([0])


def test_a_long_last_line_is_read_from_its_start(tmp_path):
    assert program(tmp_path, "print('log'); print(*['123456.125'] * 100_000)")([0]) == [123456.125] * 100_000


def test_a_placeholder_may_have_a_format_and_the_programs_own_braces_stay(tmp_path):
    words = ["{a:.3f}", "{n:03d}", "${a:-1}", "{a: 1}"]
    source = f"assert sys.argv[1:] == {['0.333', '007', *words[2:]]}\nprint(1)"
    assert program(tmp_path, source, *words, names=["a", "n"], integers=[1])([1 / 3, 7.0]) == 1


def test_a_choice_reaches_it_as_given(tmp_path):
    fun = program(tmp_path, "print(int(sys.argv[1:] != ['fine', '8']))")
    bounds = [islands.Choice(["coarse", "fine"]), islands.Choice([8, 2])]
    assert islands.minimize(fun, bounds, x0=["fine", 8], max_evals=1, workers=0).fun == 0


def test_endless_output_ends_at_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(launch, "MOST_OUTPUT_BYTES", 1 << 20)
    with pytest.raises(ProgramError, match="more than the limit of 1 MiB"):
        program(tmp_path, "while True: print('y' * 9999)")([0])


def test_it_and_its_children_end_with_a_runner_that_is_killed(tmp_path):
    command = ["sh", "-c", "sleep 300 & echo $! > new; mv new pid; wait"]
    script = (
        f"from islands.evaluation.simulator.program import Program\nProgram({command}, {str(tmp_path)!r}, [], [])([0])"
    )
    with subprocess.Popen([sys.executable, "-c", script]) as runner:
        wait_for((tmp_path / "pid").exists)
        runner.kill()
    wait_for(lambda: has_ended(int((tmp_path / "pid").read_text())))


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_worker_without_the_folder_looks_in_its_own(tmp_path, monkeypatch):
    program(tmp_path, "print(3)")
    monkeypatch.chdir(tmp_path)
    assert Program([sys.executable, "sim.py"], str(tmp_path / "elsewhere"), [], [])([0]) == 3
    with pytest.raises(ProgramError, match=r"cannot start .*absent: No such file"):
        Program(["./absent"], str(tmp_path), [], [])([0])


def test_eval_timeout_ends_the_program(tmp_path):
    source = "if float(sys.argv[1]) == 1:\n    open('pid', 'w').write(str(os.getpid())); time.sleep(60)\nprint(0)"
    result = islands.minimize(program(tmp_path, source), [(0, 1)], x0=[1], max_evals=4, eval_timeout=1.5, workers=0)
    assert (result.timeouts, result.fun) == (1, 0)
    wait_for(lambda: has_ended(int((tmp_path / "pid").read_text())))


def test_a_checkpoint_follows_it_to_another_folder_and_notices_an_edit(tmp_path):
    def run(folder, source, max_evals):
        (tmp_path / folder).mkdir(exist_ok=True)
        fun = program(tmp_path / folder, source)
        return islands.minimize(fun, [(0, 1)], max_evals=max_evals, checkpoint=tmp_path / "saved", workers=0)

    run("here", "print(1)", 4)
    assert run("there", "print(1)  # tidied", 6).nfev == 6
    with pytest.raises(ValueError, match="now gives another value"):
        run("there", "print(2)", 8)


def test_it_ships_without_a_pickle(tmp_path):
    shipped = ship(make_problem(program(tmp_path, "print(sys.argv[1])", integers=[0]), [(0, 9)]))
    assert "pickled" not in shipped
    assert Unpacked(shipped).problem.fun([4.0]) == 4


@pytest.mark.parametrize("allowed", ["mine", "islands", "islands.evaluation.simulator.program"])
def test_a_worker_with_allow_refuses_it(tmp_path, allowed):
    shipped = ship(make_problem(program(tmp_path, "print(0)"), [(0, 1)]))
    with pytest.raises(islands.IslandsError, match="runs no external program"):
        Unpacked(shipped, [allowed])


def test_a_worker_that_allows_islands_still_takes_the_built_in_functions():
    sphere = islands.functions.get("sphere", 2)
    assert Unpacked(ship(make_problem(sphere, sphere.bounds)), ["islands"]).problem.fun.name == "sphere"
