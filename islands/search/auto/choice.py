"""`auto`, the default algorithm: which searches a problem gets.

Each branch imports only what it runs, since importing takes most of a small job's time.
"""

from typing import TYPE_CHECKING

from islands.search.combinators import Chain, Elite
from islands.search.context import Context
from islands.search.protocol import Search

if TYPE_CHECKING:
    from islands.search.auto.gradient import Method

# SQP and Levenberg-Marquardt solve a quadratic program in every iteration, at a cost that grows as the cube of this.
MOST_DENSE_VARIABLES = 300


def auto(context: Context) -> Search:
    if context.goal.has_front:
        from islands.search.pareto.adaptive import AdaptivePareto

        if context.options["surrogate"]:
            from islands.search.surrogate.front import FrontSurrogate

            return Chain(context, FrontSurrogate(context), AdaptivePareto(context))
        return AdaptivePareto(context)
    if context.goal.is_noisy:
        from islands.search.noise.search import NoisySearch

        return Elite(NoisySearch(context))
    if context.options["surrogate"]:  # The evaluations are few or slow: see `settings.defaults`.
        from islands.search.surrogate.search import SurrogateSearch

        return Chain(context, Elite(SurrogateSearch(context)), portfolio(context))
    return portfolio(context)


def portfolio(context: Context) -> Search:
    """Return DE in turns with CMA-ES, a quasi-Newton descent and a coordinate search, and with any gradient method."""
    from islands.search.auto.portfolio import AutoPortfolio

    return AutoPortfolio(context, gradient_method(context))


def gradient_method(context: Context) -> "Method | None":
    from islands.search.auto.gradient import NEARBY, ON_PLATEAUS, USUAL, Method
    from islands.search.gradient import lbfgs, levenberg_marquardt, quasi_newton, sqp

    free = len(context.box.free)
    is_dense = 0 < free <= MOST_DENSE_VARIABLES
    share, restarts = (0.95, ON_PLATEAUS) if _has_plateaus(context) else (0.7, USUAL)
    if context.goal.has_residuals and is_dense:  # It hands over to SQP where a constraint is in its way.
        return Method(levenberg_marquardt.LevenbergMarquardt, share, restarts)
    if context.constrained:
        return Method(sqp.SQP, share, restarts) if is_dense else None
    if free and context.dim > quasi_newton.MOST_VARIABLES:
        return Method(lbfgs.LBFGS, 0.1, NEARBY)
    return Method(sqp.SQP, share, restarts) if free and _has_plateaus(context) else None  # BFGS within bounds


def _has_plateaus(context: Context) -> bool:
    """A model is flat over most of a variable that spans decades."""
    return 2 * context.space.kinds.count("log") > len(context.box.free)
