"""A least-squares fit's standard errors and covariance, and its report.

A variable for which the linear model would give a false error bar gets NaN instead, and a note that says why.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from islands.results.linear_model import LinearModel
from islands.search.outcomes import Floats
from islands.support.text import counted, printable, table, with_error

if TYPE_CHECKING:
    from islands.problem.space import Space

AT_LOWER_BOUND, AT_UPPER_BOUND = "at its lower bound", "at its upper bound"
UNDETERMINED = "not determined by the data"
CONSTRAINED = "fixed by a constraint"
FIXED, DISCRETE = "fixed", "not continuous"
FAILED = "the model fails next to this value"
NO_FREEDOM = "too few residuals for an error"
UNMEASURED = "no evaluations were left for an error"

_NOTABLE_BLUR = 0.1
_WIDEST_LOG_ERROR = math.log(10)  # beyond a factor of ten, ± means nothing
_STRONG_CORRELATION, _SHOWN_CORRELATIONS = 0.9, 5


@dataclass(frozen=True, eq=False)
class Fit:
    """What a least-squares fit has shown at its best point, in your own units.

    `covariance` is s² (JᵀJ)⁻¹, where s² is `reduced_chi_square`, and `stderr` holds the roots of its diagonal. They are
    NaN for a variable whose entry in `notes` gives a reason. `dof` is the number of measurements, less the directions
    that they determine. `is_minimum` says whether it was shown that a further step would gain next to nothing.
    `weightless` counts the residuals that are always 0, and so are no measurements. `is_blurred` says that the model's
    values are too coarse, noisy or curved for accurate errors.
    """

    residuals: Floats
    covariance: Floats
    notes: list[str]  # for each variable, why it has no standard error; "" if it has one
    dof: int
    is_minimum: bool = True
    weightless: int = 0
    is_blurred: bool = False

    @property
    def stderr(self) -> Floats:
        """Each variable's standard error, or NaN where `notes` gives a reason."""
        return np.sqrt(self.covariance.diagonal())

    @property
    def correlation(self) -> Floats:
        """The covariance, scaled to lie between -1 and 1."""
        with np.errstate(all="ignore"):
            return np.asarray(np.clip(self.covariance / self.stderr / self.stderr[:, None], -1.0, 1.0))

    @property
    def chi_square(self) -> float:
        """The sum of the squared residuals."""
        return math.fsum(self.residuals**2)

    @property
    def reduced_chi_square(self) -> float:
        """The sum of squares for each degree of freedom."""
        return self.chi_square / self.dof if self.dof > 0 else math.nan

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Of two models for the same data, the lower is better."""
        return self._information(2.0)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, which charges more than `aic` for each parameter."""
        return self._information(math.log(self._measurements))

    @property
    def _measurements(self) -> int:
        return max(len(self.residuals) - self.weightless, 1)

    def _information(self, cost_of_a_parameter: float) -> float:
        n, mean = self._measurements, self.chi_square / self._measurements
        return n * math.log(mean) + cost_of_a_parameter * (n - self.dof) if mean > 0 else -math.inf

    def as_plain(self) -> dict[str, Any]:
        """Return the fields as plain data, with the standard errors too, for readers in other languages."""
        arrays = {name: getattr(self, name).tolist() for name in ("stderr", "covariance", "residuals")}
        others = {name: getattr(self, name) for name in ("dof", "is_minimum", "weightless", "is_blurred")}
        return arrays | {"notes": list(self.notes), **others}

    @classmethod
    def from_plain(cls, fields: Mapping[str, Any]) -> Self:
        return cls(
            residuals=np.array([float(value) for value in fields["residuals"]]),
            covariance=np.array([[float(value) for value in row] for row in fields["covariance"]]),
            notes=[str(note) for note in fields["notes"]],
            dof=int(fields["dof"]),
            is_minimum=bool(fields["is_minimum"]),
            weightless=int(fields.get("weightless", 0)),
            is_blurred=bool(fields.get("is_blurred", False)),
        )

    def lines(self, x: Sequence[Any] | Floats, names: Sequence[str] | None, most: int | None = None) -> list[str]:
        """Return the report. A value has the digits that its error warrants, or all of them if it has no error."""
        names = names or [f"x[{j}]" for j in range(len(x))]
        values = x.tolist() if isinstance(x, np.ndarray) else x
        rows = [
            (name, repr(value), note) if note else (name, *_value_and_error(value, error))
            for name, value, error, note in zip(names, values, self.stderr.tolist(), self.notes, strict=True)
        ]
        lines = table(rows[:most], "<<<")
        if len(lines) < len(rows):
            lines.append(f"... and {len(rows) - len(lines):,} more")
        freedom = f"{counted(max(self.dof, 0), 'degree')} of freedom"
        left_out = f" ({self.weightless:,} always zero, and left out)" * bool(self.weightless)
        lines.append(f"{counted(len(self.residuals), 'residual')}{left_out}, {freedom}")
        if self.dof > 0:
            lines.append(f"reduced chi-square {self.reduced_chi_square:.6g}, AIC {self.aic:.6g}, BIC {self.bic:.6g}")
        lines += self._strong_correlations(names)
        if not self.is_minimum and UNMEASURED not in self.notes:
            lines.append("the run stopped short of a minimum, so the errors are rough")
        if self.is_blurred:
            lines.append("the model is rounded, noisy or far from linear here, so the errors are rough")
        return lines

    def _strong_correlations(self, names: Sequence[str]) -> list[str]:
        correlation = np.triu(np.nan_to_num(self.correlation), 1)
        pairs = np.argwhere(abs(correlation) >= _STRONG_CORRELATION).tolist()
        pairs.sort(key=lambda pair: -abs(correlation[pair[0], pair[1]]))
        return [
            printable(f"correlation of {names[i]} and {names[j]}: {correlation[i, j]:+.4f}")
            for i, j in pairs[:_SHOWN_CORRELATIONS]
        ]


def _value_and_error(value: float, error: float) -> tuple[str, str]:
    value_text, error_text = with_error(value, error)
    share = abs(error / value) if value else math.inf
    return value_text, f"+/- {error_text}" + (f" ({float(f'{100 * share:.2g}'):g} %)" if 1e-6 <= share < 10 else "")


def fit_of(report: Mapping[str, Any] | None, space: "Space") -> Fit | None:
    """Return the fit's statistics from an island's report of the Jacobian at the best point, if there is one."""
    if not report:
        return None
    residuals, kinds, columns = report["residuals"], space.kinds, space.columns
    lower, upper = space.search_box()
    notes = np.array([FIXED if kind in ("real", "log") else DISCRETE for kind in kinds], object)
    varied = np.flatnonzero((notes == FIXED) & (upper > lower)[columns])
    covariance = np.full((len(kinds), len(kinds)), np.nan)
    if "R" not in report:
        notes[varied] = UNMEASURED
        return Fit(residuals, covariance, notes.tolist(), len(residuals) - len(varied), is_minimum=not len(varied))
    at = columns[varied]
    model = LinearModel(report, np.searchsorted(report["free"], at), lower[at], upper[at])
    is_log = np.array(kinds)[varied] == "log"
    widest = np.where(is_log, np.minimum(model.width, _WIDEST_LOG_ERROR), model.width)
    found = model.covariance()
    reasons = {
        AT_LOWER_BOUND: model.at_lower,
        AT_UPPER_BOUND: model.at_upper,
        FAILED: model.has_failed,
        CONSTRAINED: model.is_constrained,
        UNDETERMINED: model.is_undetermined | (np.sqrt(found.diagonal()) > widest),
        NO_FREEDOM: np.full(len(varied), model.dof <= 0),
    }
    notes[varied] = np.select(list(reasons.values()), list(reasons), "").tolist()
    slopes = space.slopes(space.decode(report["point"]))[varied]
    with np.errstate(over="ignore"):
        covariance[np.ix_(varied, varied)] = found * slopes * slopes[:, None]
    covariance[notes != ""] = covariance[:, notes != ""] = np.nan
    is_blurred = bool(((model.blur > _NOTABLE_BLUR) | model.has_lost_a_column)[notes[varied] == ""].any())
    return Fit(residuals, covariance, notes.tolist(), model.dof, model.is_minimum(), model.weightless, is_blurred)
