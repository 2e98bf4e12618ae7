"""Pictures of results. They need matplotlib."""

from islands.support.errors import IslandsError

try:
    import matplotlib  # noqa: F401
except ImportError:
    raise IslandsError("plots need matplotlib: pip install matplotlib") from None
