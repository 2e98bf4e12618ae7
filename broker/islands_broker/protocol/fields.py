"""The types of the fields of records and messages, with their bounds."""

from typing import Annotated, Any, Literal

from islands_broker.protocol import limits


class within:
    """Bounds on a field, named as in `pydantic.Field`, which cannot be used without importing pydantic."""

    def __init__(self, **bounds: float) -> None:
        self.bounds = bounds

    def __get_pydantic_core_schema__(self, kind: Any, handler: Any) -> Any:
        return handler(kind) | self.bounds


Count = Annotated[int, within(ge=0, lt=2**62)]
# Of one island: the sum over all islands is still a Count.
MOST_TALLY = 2**62 // limits.ISLANDS - 1
Tally = Annotated[int, within(ge=0, le=MOST_TALLY)]
Positive = Annotated[int, within(ge=1, le=limits.OPEN_POINTS)]
# Of a point, among its island's.
Number = Annotated[int, within(ge=0, lt=2**61)]
Name = Annotated[str, within(min_length=1, max_length=200)]
Amount = Annotated[float, within(ge=0, allow_inf_nan=False)]
# Lower is better. Never NaN, which would fail every comparison.
Value = Annotated[float, within(ge=float("-inf"))]

# Why an island is not computing: its evaluations are spent, its epoch is over, or it has met a stop rule.
Halt = Literal["running", "starved", "border", "finished"]
StopReason = Literal[
    "target",
    "f_tol",
    "converged",
    "settled",
    "max_evals",
    "max_generations",
    "max_time",
    "cancelled",
    "failed",
]
