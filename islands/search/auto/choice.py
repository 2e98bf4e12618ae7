"""`auto`, the default algorithm: which searches a problem gets."""

from islands.search.combinators import Chain, Elite
from islands.search.context import Context
from islands.search.protocol import Search

# SQP and Levenberg-Marquardt solve a quadratic program in every iteration, at a cost that grows as the cube of this.
MOST_DENSE_VARIABLES = 300


def auto(context: Context) -> Search:
    """Each branch imports only what it runs, since importing takes most of a small job's time."""
    if context.goal.has_front:
        from islands.search.pareto.adaptive import AdaptivePareto

        return AdaptivePareto(context)
    if context.goal.is_noisy:
        from islands.search.noise.search import NoisySearch

        return Elite(NoisySearch(context))
    if context.options["surrogate"]:
        from islands.search.surrogate.search import SurrogateSearch

        return Chain(context, Elite(SurrogateSearch(context)), _portfolio(context))
    return _portfolio(context)


def _portfolio(context: Context) -> Search:
    """Return DE in turns with CMA-ES, a quasi-Newton descent and a coordinate search, and with any gradient method."""
    from islands.search.auto.gradient import NEARBY, ON_PLATEAUS, USUAL, Method
    from islands.search.auto.portfolio import AutoPortfolio
    from islands.search.gradient import lbfgs, levenberg_marquardt, quasi_newton, sqp

    free = len(context.box.free)
    is_dense = 0 < free <= MOST_DENSE_VARIABLES
    has_plateaus = 2 * context.space.kinds.count("log") > free  # Variables that span decades are flat over most.
    share, restarts = (0.95, ON_PLATEAUS) if has_plateaus else (0.7, USUAL)
    method: Method | None
    if context.goal.has_residuals and is_dense:
        method = Method(levenberg_marquardt.LevenbergMarquardt, share, restarts)
    elif context.constrained:
        method = Method(sqp.SQP, share, restarts) if is_dense else None
    elif free and context.dim > quasi_newton.MOST_VARIABLES:
        method = Method(lbfgs.LBFGS, 0.1, NEARBY)
    else:
        method = Method(sqp.SQP, share, restarts) if free and has_plateaus else None  # It is BFGS within bounds here.
    return AutoPortfolio(context, method)
