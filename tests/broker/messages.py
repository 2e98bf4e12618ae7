"""Hypothesis strategies for well-formed messages, derived from their annotations."""

import dataclasses
import math
import types
import typing

from hypothesis import strategies as st

from islands_broker.protocol.topology import Topology

_NAMES = ["a", "b", "c"]
# The first leases that a new store's broker issues.
LEASES = [2**32 + k for k in range(1, 9)]
TOPOLOGIES = st.one_of(
    st.builds(Topology, st.sampled_from(["ring", "hypercube", "star", "full"]), st.sampled_from([1, 2])),
    st.builds(Topology, st.sampled_from(["torus", "weighted-hypercube", "two-level", "von-neumann"]), st.just(4)),
    st.just(Topology("custom", 2, edges=[[1, 1], []])),
)


def of(kind, name="", bounds=None):
    """Values are few and often extreme, so that messages meet each other's jobs and leases."""
    origin, arguments, bounds = typing.get_origin(kind), typing.get_args(kind), bounds or {}
    if origin is typing.Annotated:
        return of(arguments[0], name, arguments[1].bounds)
    if origin is typing.Literal:
        return st.sampled_from(arguments)
    if origin in (typing.Union, types.UnionType):
        return st.one_of([of(each, name) for each in arguments])
    if origin is list:
        return st.lists(of(arguments[0], name), min_size=bounds.get("min_length", 0), max_size=2)
    if origin is tuple:
        return st.tuples(*map(of, arguments))
    if kind is Topology:
        return TOPOLOGIES
    if dataclasses.is_dataclass(kind):
        return st.builds(kind, **{field.name: of(field.type, field.name) for field in dataclasses.fields(kind)})
    if kind is int:
        most = bounds.get("le") or bounds["lt"] - 1
        return st.sampled_from(
            LEASES if name.startswith("lease") else [max(bounds["ge"], 0), 1, 2, min(40, most), most]
        )
    if kind is float:
        values = [0.0, 5e-324, 1.0, 1e308, math.inf, -1e308, -math.inf]
        values = [x for x in values if bounds.get("ge", x) <= x <= bounds.get("le", x)]
        return st.sampled_from([x for x in values if math.isfinite(x) or bounds.get("allow_inf_nan", True)])
    return {str: st.sampled_from(_NAMES), bytes: st.binary(max_size=3), bool: st.booleans(), type(None): st.none()}[
        kind
    ]
