"""Convergence curves that stay small however long the run."""

from islands_broker.protocol.messages import Standing, Trace

JOB_POINTS = 512


def island_points(n_islands: int) -> int:
    return min(256, max(8, 8192 // n_islands))


def record(trace: Trace, most: int, nfev: int, value: float, adopted: int) -> None:
    """Add a point to the curve. The last is always the latest; the others are at least `spacing` evaluations apart."""
    points = trace.points
    if nfev == 0 or (points and nfev <= points[-1][0]):
        return
    if len(points) > 1 and points[-1][0] - points[-2][0] < trace.spacing:
        points.pop()
    points.append((nfev, value, adopted))
    if len(points) > most:
        trace.points = [*points[:-1:2], points[-1]]
        trace.spacing = 2 * nfev // most


def close(trace: Trace, nfev: int, value: float, adopted: int) -> None:
    """Add the end in a way that `reopen` undoes, so that an interruption leaves no mark."""
    trace.closed = nfev > (trace.points[-1][0] if trace.points else 0)
    if trace.closed:
        trace.points.append((nfev, value, adopted))


def reopen(trace: Trace) -> None:
    if trace.closed:
        trace.points, trace.closed = trace.points[:-1], False


def rewind(trace: Trace, standing: Standing) -> None:
    trace.points = [point for point in trace.points if point[0] <= standing.nfev]
