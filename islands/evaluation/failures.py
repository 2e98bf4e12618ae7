"""An exception in the user's code, as the error that the user sees."""

import traceback

from islands.problem.problem import Problem
from islands.problem.returns import BadReturn
from islands.problem.space import Floats
from islands.support.errors import MachineFault, ObjectiveError

SKIP_HINT = 'on_error="skip" ranks such points last and goes on'
_LONGEST_TEXT = 8000


def raised(error: BaseException, point: Floats, problem: Problem, where: str = "", hint: bool = True) -> ObjectiveError:
    """Return the error to show for an exception at `point`, with x in the user's units. Raise a machine's fault."""
    if isinstance(error, MachineFault):
        raise error
    x = problem.space.decode(point)
    if isinstance(error, BadReturn):
        return ObjectiveError(str(error), x=x)
    frames, culprit = error.__traceback__, "the objective" + " or a constraint" * bool(problem.constraints)
    if frames is not None and frames.tb_frame.f_globals.get("__name__") == "islands.evaluation.python":
        culprit = "the objective"
    while frames is not None and frames.tb_frame.f_globals.get("__name__", "").startswith("islands."):
        if frames.tb_frame.f_code.co_name == "_constraints_at":
            culprit = "a constraint" + " (which gets no args)" * bool(problem.args and isinstance(error, TypeError))
        frames = frames.tb_next
    text = "".join(traceback.format_exception(type(error), error, frames))
    message = f"{culprit} raised{where}: {type(error).__name__}: {error}"
    if isinstance(error, IndexError) and problem.space.names and "only integers" in str(error):
        return ObjectiveError(f"{message}\n(x is an array; as_dict=True gives the variables by name)", text, x)
    # The SciPy front has no such setting.
    return ObjectiveError(message + f"\n({SKIP_HINT})" * (hint and not problem.skip_infeasible), text, x)


def kept_text(error: ObjectiveError) -> str:
    """Return the text to store for a skipped failure, cut in the middle if it is long."""
    text, half = str(error), _LONGEST_TEXT // 2
    return text if len(text) <= _LONGEST_TEXT else f"{text[:half]}\n...\n{text[-half:]}"
