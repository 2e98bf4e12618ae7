"""Text with placeholders for variables: `{{name}}` in a template, and also `{name}` in a command."""

import difflib
import math
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from islands.problem.space import Space
from islands.support import checks
from islands.support.errors import SettingsError, warn

_DOUBLE = r"""\{\{ *(?P<quote>["'])(?P<literal>[{}]+)(?P=quote) *\}\}|\{\{(?P<double>[^{}\r\n]{1,500})\}\}"""
_SINGLE = r"\{(?P<single>[^{}]{1,500})\}"
_UNCLOSED = re.compile(r"\{\{ *([^{}\r\n]{1,500})\}(?!\})")
_FORMAT = re.compile(r"[^\s:]{1,12}")
_WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?z?#?0?(\d*)", re.DOTALL)
_HUGE_COUNT = re.compile(r"(?!0)\d{6}")
_NAME_START = re.compile(r"\s*[^\W\d]")


class Placeholder(NamedTuple):
    name: str
    format: str


class Form:
    """A text, split once into literal parts and placeholders."""

    def __init__(self, text: str, names: Sequence[str], double: bool = True, single: bool = False) -> None:
        self._names = {_normal(name): name for name in names}
        self._text = text
        self._parts: list[str | Placeholder] = []
        self._unknown: list[re.Match[str]] = []
        end = 0
        for found in re.finditer("|".join([_DOUBLE] * double + [_SINGLE] * single), text):
            if (part := self._part(found)) is None:
                self._unknown.append(found)
            else:
                self._parts += [text[end : found.start()], part]
                end = found.end()
        self._parts.append(text[end:])
        self._has_double = double

    @property
    def placeholders(self) -> list[Placeholder]:
        return [part for part in self._parts if isinstance(part, Placeholder)]

    def filled(self, values: Mapping[str, Any]) -> str:
        return "".join(part if isinstance(part, str) else shown(values[part.name], part.format) for part in self._parts)

    def check(self, space: Space | None, where: str = "") -> None:
        """Refuse what was meant as a placeholder and is none, and a format that does not suit its variable."""
        for position, message in self._mistakes():
            line = len(re.findall(r"\r\n?|\n", self._text[:position])) + 1
            raise SettingsError(f"{where}, line {line}: {message}" if where else message)
        if space is None or not self.placeholders:
            return
        values = samples(space)
        for name, spec in dict.fromkeys(self.placeholders):
            try:
                if _HUGE_COUNT.search(spec):
                    raise ValueError("it asks for too many characters")
                for value in values[name]:
                    shown(value, spec)
            except (ValueError, TypeError, MemoryError, OverflowError) as error:
                raise SettingsError(
                    f"{where}{': ' * bool(where)}{name} cannot have the format {spec!r}: {error}"
                ) from None

    def warn_of_losses(self, values: Mapping[str, Sequence[Any]], where: str = "") -> None:
        """Warn of a format that cannot hold its variable's `values`. Only a file, named by `where`, has columns."""
        for name, spec in dict.fromkeys(self.placeholders):
            if spec and (loss := _loss(values[name], spec, has_columns=bool(where))):
                warn(f"{where or 'the command'}: the format {spec!r} cannot hold {name}: {loss}")

    def _part(self, found: re.Match[str]) -> str | Placeholder | None:
        groups = found.groupdict()
        if literal := groups.get("literal"):
            return str(literal)
        is_double = bool(groups.get("double"))
        inside = found["double"].strip() if is_double else found["single"]
        if _normal(inside) in self._names:
            return Placeholder(self._names[_normal(inside)], "")
        name, _, spec = inside.rpartition(":")
        name = _normal(name.strip() if is_double else name)
        # Single braces may be the program's own, as in ${width:-1} or {width: 1}.
        is_format = is_double or (_FORMAT.fullmatch(spec) and not self._text.endswith("$", 0, found.start()))
        return Placeholder(self._names[name], spec) if is_format and name in self._names else None

    def _mistakes(self) -> Iterator[tuple[int, str]]:
        names = list(self._names.values())[:1000]
        for found in self._unknown:
            if (inside := found.groupdict().get("double")) is None:
                word = re.split("[:!]", found["single"])[0]
                close = difflib.get_close_matches(word.lower(), names, n=1, cutoff=0.75)
                if close and (word not in names or found["single"].startswith(f"{word}!")):
                    yield found.start(), f"{found[0]} is not a variable; did you mean {{{close[0]}}}?"
            elif _NAME_START.match(inside):
                advice = checks.suggestion(inside.partition(":")[0], names)
                yield found.start(), f"{found[0]:.80} names no variable; {advice:.300}"
        for found in _UNCLOSED.finditer(self._text) if self._has_double else ():
            if _normal(found[1].partition(":")[0].strip()) in self._names:
                yield found.start(), f"{found[0]} lacks its second closing brace"


def shown(value: Any, spec: str = "") -> str:
    """Return a value as the program is to see it. With no format, a number has all its digits."""
    return format(str(value).lower() if isinstance(value, bool) and not spec else value, spec)


def samples(space: Space) -> dict[str, list[Any]]:
    """Return by name the values that try a format hardest: every choice, or a variable's ends and some between."""
    found = {}
    ends = zip(*(space.values(side) for side in space.user_bounds()), strict=True)
    for j, (name, (low, high)) in enumerate(zip(space.names or (), ends, strict=False)):
        if j in space.choices:
            found[name] = list(space.choices[j].values)
        elif space.whole[j] or low == high:
            found[name] = [low, high]
        else:  # A bound is often a round number, which needs fewer digits than its neighbours.
            found[name] = [low, high, *(low * share + high * (1 - share) for share in (1 / math.pi, 1 - 1 / math.pi))]
    return found


def _loss(values: Sequence[Any], spec: str, has_columns: bool) -> str | None:
    texts = [shown(value, spec) for value in values]
    width = int(((found := _WIDTH.match(spec)) and found[1]) or 0)
    for value, text in zip(values, texts, strict=True):
        if has_columns and 0 < width < len(text):
            return f"{value!r} takes {len(text)} columns, which moves the rest of its line; widen the field"
        if isinstance(value, float) and value and shown(abs(value), spec) == shown(0.0, spec):
            return f"{value!r} is written as {text.strip()}; give it more digits, or an exponent as in .6e"
    written: dict[str, Any] = {}
    for value, text in zip(values, texts, strict=True):
        if (other := written.setdefault(text, value)) is not value and other != value:
            return f"{other!r} and {value!r} are both written as {text.strip()}; give it more digits"
    return None


def _normal(name: str) -> str:
    return unicodedata.normalize("NFC", name)
