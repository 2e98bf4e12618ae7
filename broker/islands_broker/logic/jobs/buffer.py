"""Bujok's migration buffer."""

from collections import defaultdict

from islands_broker.protocol.messages import Parcel


class MigrationBuffer:
    """Holds only each island's latest emigrants, until the neighbour takes them."""

    def __init__(self) -> None:
        self._waiting: defaultdict[int, dict[tuple[int, int], Parcel]] = defaultdict(dict)

    def publish(self, parcel: Parcel, target: int) -> None:
        self._waiting[target][parcel.lane, parcel.source] = parcel

    def take(self, island: int) -> list[Parcel]:
        """Return the island's parcels, in an order that does not depend on who published first."""
        waiting = self._waiting.pop(island, None)
        return [waiting[key] for key in sorted(waiting)] if waiting else []
