"""Where an island's emigrants go."""

import math
from dataclasses import dataclass, field

from islands_broker.protocol import limits

NAMES = (
    "ring",
    "torus",
    "hypercube",
    "weighted-hypercube",
    "von-neumann",
    "star",
    "full",
    "none",
    "two-level",
)
CUSTOM = "custom"

# A parcel's lane: along the topology; round the outer ring of "two-level"; against the ring.
MAIN, OUTER, BACK = range(3)


@dataclass(slots=True)
class Topology:
    name: str
    n: int
    step: int = 1  # the ring's direction
    groups: int = 1
    edges: list[list[int]] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.name not in (*NAMES, CUSTOM):
            raise ValueError(f"unknown topology {self.name!r}")
        if not 1 <= self.n <= limits.ISLANDS:
            raise ValueError(f"{self.n} islands is outside the limit of 1 to {limits.ISLANDS}")
        if self.groups < 1:
            raise ValueError("a topology needs at least one group")
        if not takes(self.name, self.n, self.groups):
            counts = [n for n in range(2, limits.ISLANDS + 1) if takes(self.name, n, self.groups)]
            shown = ", ".join(map(str, counts[:6]))
            raise ValueError(f"topology {self.name!r} cannot take {self.n} islands; it takes {shown}, ...")
        if self.name == CUSTOM:
            strays = [k for targets in self.edges for k in targets if not 0 <= k < self.n]
            if strays or len(self.edges) != self.n:
                raise ValueError(f"the topology must name only islands 0 to {self.n - 1}")

    def targets(self, island: int, epoch: int, lane: int = MAIN) -> list[int]:
        """Return the islands that receive what `island` sends at the end of `epoch`, counted from 1."""
        if self.n == 1:
            return []
        neighbours = self._neighbours(island, epoch, lane)
        if len(neighbours) == 1 and neighbours[0] != island:
            return neighbours
        return [k for k in dict.fromkeys(neighbours) if k != island]

    def _neighbours(self, island: int, epoch: int, lane: int) -> list[int]:
        n = self.n
        match self.name:
            case "ring":
                return [(island + (-self.step if lane == BACK else self.step)) % n]
            case "torus":  # This and the hypercubes: Ishimizu and Tagawa, section III.B.
                side = math.isqrt(n)
                row, column = divmod(island, side)
                return [row * side + (column + 1) % side if epoch % 2 else (island + side) % n]
            case "hypercube":
                return [island ^ 1 << (epoch - 1) % (n.bit_length() - 1)]
            case "weighted-hypercube":
                trailing_zeros = (epoch & -epoch).bit_length() - 1
                return [island ^ 1 << trailing_zeros % (n.bit_length() - 1)]
            case "von-neumann":
                width = n // max(rows for rows in range(1, math.isqrt(n) + 1) if n % rows == 0)
                row, column = divmod(island, width)
                beside = [row * width + (column + shift) % width for shift in (-1, 1)]
                return [*beside, (island - width) % n, (island + width) % n]
            case "two-level":  # Tardivo et al. 2017, section 4.
                width = n // self.groups
                group, column = divmod(island, width)
                return [(island + width) % n if lane == OUTER else group * width + (column + 1) % width]
            case "star":
                return [0] if island else list(range(n))
            case "full":
                return list(range(n))
            case "custom":
                return self.edges[island]
        return []

    def is_one_to_one(self) -> bool:
        """Whether in every epoch each island has at most one target, and a source if it has a target."""
        routes = [self.targets(island, 1) for island in range(self.n)]
        senders = [island for island, targets in enumerate(routes) if targets]
        return self.name != "two-level" and senders == sorted(k for targets in routes for k in targets)


def takes(name: str, n: int, groups: int = 1) -> bool:
    if name == "torus":
        return math.isqrt(n) ** 2 == n
    if name.endswith("hypercube"):
        return n & (n - 1) == 0
    return n % groups == 0
