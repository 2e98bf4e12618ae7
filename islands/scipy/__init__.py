"""SciPy's `differential_evolution` on this engine: change the import and nothing else."""

try:
    import scipy.optimize as _optimize  # noqa: F401
except ImportError as error:
    raise ImportError(
        "islands.scipy needs SciPy, for its result type and for polishing: pip install scipy", name="scipy"
    ) from error

from islands.scipy._front import differential_evolution

__all__ = ["differential_evolution"]
