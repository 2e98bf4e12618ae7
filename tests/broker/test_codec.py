"""How strict the codec is, and who pays for importing pydantic."""

import math
import subprocess
import sys

import msgpack
import pytest
from hypothesis import HealthCheck, Phase, given, settings

from islands_broker.protocol import codec
from islands_broker.protocol.messages import Best, Message, Stop
from tests.broker import messages

# What a lax validator would convert to each type.
LOOKALIKES = {bool: [1, "true"], bytes: ["a"], float: ["1.0", True], int: [1.0, "1", True], str: [b"a"]}


def scalars(container):
    for key in container if isinstance(container, dict) else range(len(container)):
        if isinstance(container[key], dict | list):
            yield from scalars(container[key])
        elif container[key] is not None:
            yield container, key


@settings(deadline=None, derandomize=True, suppress_health_check=list(HealthCheck), phases=[Phase.generate])
@given(messages.of(Message))
def test_no_scalar_at_any_depth_is_converted_from_another_type(message):
    fields = msgpack.unpackb(codec.encode(message))
    for container, key in scalars(fields):
        kept = container[key]
        for container[key] in LOOKALIKES[type(kept)]:
            with pytest.raises(codec.MalformedError):
                codec.decode(msgpack.packb(fields))
        container[key] = kept


def test_a_record_of_another_release_opens():
    stop = codec.unpack(Stop, msgpack.packb({"max_time": 3, "std_tol": [0, 0.5], "of_a_later_release": 1}))
    assert stop == Stop(max_time=3.0, std_tol=(0.0, 0.5)) and type(stop.max_time) is float


def test_a_value_may_be_infinite_and_a_refusal_names_its_field():
    for value in math.inf, -math.inf:
        assert codec.unpack(Best, codec.pack(Best(value, 0, 0, b""))).value == value
    with pytest.raises(codec.MalformedError, match=r"std_tol\.1: .*finite"):
        codec.unpack(Stop, codec.pack(Stop(std_tol=(0.0, math.inf))))


def test_a_run_in_one_process_does_not_import_pydantic():
    code = """
import sys, islands
islands.minimize(sum, [(0, 1)], algorithm="de", max_evals=200, workers=0)
assert not [name for name in sys.modules if name.startswith("pydantic")]
"""
    subprocess.run([sys.executable, "-c", code], check=True)
