"""Finding a program's values in what it wrote, with numbers as C, Fortran and Python print them.

A value is read whole, belongs to its marker and comes from this run. Otherwise the run has failed.
"""

import math
import re
from typing import NamedTuple

from islands.evaluation.simulator.launch import ProgramError
from islands.problem.returns import BadReturn
from islands.support.errors import warn

_NUMBER = re.compile(
    r"""[-+]?(?:
        (?P<none>[0-9]\.\#\w+ | nan(?:\(\w*\)|[qs]?\b))          # 1.#INF and nan(ind) are Microsoft's
      | inf(?:inity)?\b
      | (?P<hex>0x[0-9a-f]+\.?[0-9a-f]*p[-+]?[0-9]+)             # C's %a
      | (?P<fortran>[0-9]?\.[0-9]++)                             # It drops the E before three digits, and once
        (?P<bare>[-+][1-9][0-9]{2}(?![0-9.ij]) | [ed]\ [0-9]{2}(?![0-9.]))  # left the exponent's plus blank.
      | (?P<digits>[0-9]++\.?+[0-9]*+|\.[0-9]++) (?:[edq](?P<power>[-+]?[0-9]+))?
    )""",
    re.IGNORECASE | re.VERBOSE | re.ASCII,
)
# Alone on a line, this cannot be two fields of which only the first is wanted.
_SCALED_FORTRAN = re.compile(r"([-+]?[0-9]+\.[0-9]+)([-+][1-9][0-9]{2})")

_PLAIN = "have it print a plain number"
_COMMA = "may have a decimal comma; have it write a point, as LC_ALL=C does"
# What, straight after the digits, shows that they are not the whole number.
_CONTINUATIONS = {
    r"(?:[kmuµμnpfMG]|(?i:meg))(?![\w/])": f"may end in a scale factor; {_PLAIN}, or a space before its unit",
    r"[_'’\u00a0\u2009\u202f][0-9]{3}(?![0-9])|_[0-9]": f"has its digits in groups; {_PLAIN}",
    r"\.[0-9]": "runs into another number; have it print a space between them",
    r"(?:[-+][0-9.]+(?:[eE][-+]?[0-9]+)?)?[ij]\b": "is complex",
    r" ?(?:[*x×·⋅]|\\times|\\cdot) ?10 ?(?:\^|\*\*|[-+][0-9]|[⁻⁺⁰¹²³⁴-⁹])|(?:\*?\^|\*\*)[-+({]?[0-9]|[⁻⁺⁰¹²³⁴-⁹]"
    r"|(?: |\([0-9.]+\)| ?(?:±|\+/?-) ?[0-9.]+\))[eEdD][-+]?[0-9]": "has its power of ten apart; have it print 2.5e-3",
    r"(?:[eE][-+]?|[dDqQ][-+])(?![\w/])": "has an unfinished exponent",
    r"[:·٫]\d|[\d¼-¾]|[a-zA-Z][0-9]|(?:h|min) ?[0-9.]+[ms]": f"is more than one number; {_PLAIN}",
}
_CONTINUED = [(re.compile(pattern), fault) for pattern, fault in _CONTINUATIONS.items()]
_GROUPED = re.compile(r"[1-9][0-9]{0,2}\.[0-9]{3},[0-9]++(?![.eE])")
# A signed number with a point is the next field of a fixed width. Without one, it may be an exponent or a range.
_SIGNED_WHOLE = re.compile(r"[-+][0-9]++(?![.ij])")

_COLOURS, _CURSOR_MOVES = re.compile(r"\x1b\[[0-9;]*m"), re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
# Between digits, a no-break space groups them.
_ODD_SPACE = re.compile(r"[\u00a0\u2009\u202f](?:(?<![0-9].)|(?![0-9]))")
_LINE = re.compile(r"[^\r\n]{0,2000}")
_BLANK = re.compile(r"\s*")
# The first number that is no part of a word. A remark in brackets before = or : belongs to the label, as (m^2) does.
_FIRST_NUMBER = re.compile(
    rf"(?P<label>[(\[][a-z][^()\[\]]{{0,80}}[)\]](?=[^=:,;]{{0,80}}[=:])) | (?<![\w.]){_NUMBER.pattern}", _NUMBER.flags
)
_OPEN_REMARK = re.compile(r"[(\[][A-Za-z][^()\[\]]*$")
_LABEL_END = re.compile(r"[)\]]? *[=:]|-[a-z]")

# What programs print in place of a value, and an empty cell.
_NO_VALUE = re.compile(
    r"\*\*|##|\?|[,;|]\s*[,;|]|</|\b(?:n/a|na|no(?!\.)|not|none|null|nil|undef\w*|unknown|unavailable|missing|invalid"
    r"|fail(?:ed|s|ure)?|abort(?:ed)?|crashed|diverg(?:ed|es|ing)|(?:over|under)flow(?:ed)?"
    r"|skipped|timed?[ -]?out|unconverged)\b",
    re.IGNORECASE,
)
# What may lead up to a value: marks, a unit in brackets, a currency, a hedge, or a type as in np.float64(0.5).
_LEAD = (
    r"""(?:"[^"]*" *>|[(\[][^()\[\]]{1,40}[)\]]|\{\s*"\w+" *:|[\s=:~≈<>|"'(\[{$€£¥]|\.{2,}|->|[\w.]+\("""
    r"|(?:USD|EUR|GBP|CHF|JPY|about|around|approximately|approx|ca|circa|roughly)\b\.?)*+"
)
_AFTER_EQUALS = re.compile(_LEAD)
# A colon may also end a heading, as in "Result: total cost = 3".
_AFTER_COLON = re.compile(rf"{_LEAD}(?:(?:[\w ()\[\]/-]+(?:=|\b(?:is|was|of)\b|\n)|(?!(?i:error)\b)\w+ ){_LEAD})?")
_UNIT = re.compile(r" ?([^\W\d_]{1,8})\b")
_PREFIXES = "fpnuµμmckKMGT"


class Reading(NamedTuple):
    """Where a value is: `after` the last such text, or else on the last line; in `file`, or else standard output."""

    after: str | None = None
    file: str | None = None


class Marker:
    """A reader of the number after a text, which remembers what earlier runs printed."""

    def __init__(self, text: str) -> None:
        self._text = _plain(text)
        words = r"[ \t]+".join(map(re.escape, re.split(r"[ \t]+", self._text)))
        self._anywhere = re.compile(words)
        self._word_edges = bool(re.match(r"\w", self._text)), bool(re.match(r"\w", self._text[-1:]))
        self._has_stood_alone = False
        self._unit: str | None = None
        self._warned: set[str] = set()

    def number(self, output: str) -> float:
        """Return the number on the marker's line, or at the start of the next. Any later one would be another's."""
        output = _plain(output)
        rest = output[self._end(output) :]
        line = _matched(_LINE, rest, 0)
        first = next((each for each in _FIRST_NUMBER.finditer(line) if not each["label"]), None)
        start = first.start() if first else len(line) + len(_matched(_BLANK, rest, len(line)))
        found, gap = _NUMBER.match(rest, start), rest[:start] if first else f"{line}\n"
        if found is None or not (first or rest[len(line)] in "\r\n") or not self._leads_to(gap, found):
            advice = "; if its value is there, put all that comes before it in `after`" * bool(first)
            raise ProgramError(f"wrote no number after its last {self._text!r}, but {line.strip()[:200]!r}{advice}")
        value = _whole_number(found, in_list=(self._text + gap).rstrip().endswith(","))
        if math.isfinite(value):
            self._compare_units(found)
        return value

    def _end(self, output: str) -> int:
        """Return where the marker last ends as a word. Inside a longer word it counts only if it never stood alone."""
        starts, ends = self._word_edges
        alone = inside = None
        for found in self._anywhere.finditer(output):
            before, after = output[found.start() - 1 : found.start()], output[found.end() : found.end() + 1]
            if re.search(r"\w", before * starts + after * ends):
                inside = found
            else:
                alone = found
        if alone:
            self._has_stood_alone = True
            return alone.end()
        if inside is None or self._has_stood_alone:
            raise ProgramError(f"wrote no {self._text!r}" + ", except inside a longer word" * bool(inside))
        before, after = output[max(0, inside.start() - 40) : inside.start()], output[inside.end() : inside.end() + 40]
        word = re.split(r"\W", before)[-1] * starts + inside[0] + re.split(r"[\W\d]", after)[0] * ends
        if word != inside[0]:
            self._warn("word", f"{self._text!r} was found only inside {word!r}; if that is meant, write it in full")
        return inside.end()

    def _leads_to(self, gap: str, found: re.Match[str]) -> bool:
        """Whether the number that follows the `gap` is the marker's own, and not that of something later."""
        if signs := re.findall(r"""[=:](?=[\s"'(\[{]*$)""", self._text):
            label, sign, lead = "", signs[0], gap
        elif parts := re.fullmatch(r"([^=:]*)([=:])(.*)", gap, re.DOTALL):
            label, sign, lead = re.sub(r"[(\[].*[)\]]|\*+$", "", parts[1]), parts[2], parts[3]
        else:  # Words may finish the label. A number in a remark, or before = or :, is still part of it.
            is_label = _OPEN_REMARK.search(gap) or (not gap.isspace() and _LABEL_END.match(found.string, found.end()))
            return not (is_label or _NO_VALUE.search(gap))
        if _NO_VALUE.search(f"{label} {lead}"):
            return False
        return bool((_AFTER_EQUALS if sign == "=" else _AFTER_COLON).fullmatch(lead))

    def _compare_units(self, found: re.Match[str]) -> None:
        if (unit := _UNIT.match(found.string, found.end())) is None:
            return
        old, new = self._unit or unit[1], unit[1]
        self._unit = old
        bases = [{each, each[1:] if each[0] in _PREFIXES else each} - {""} for each in (old, new)]
        if old != new and bases[0] & bases[1]:
            message = f"the value after {self._text!r} was in {old} and is now in {new}, and units are not converted"
            self._warn("unit", f"{message}; have the program print it in one unit")

    def _warn(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warn(message)


def last_line(text: str) -> list[float]:
    """Return the numbers on the last line that is not blank, or raise ProgramError with the rest of a sentence."""
    text = text.rstrip()
    line = text[max(text.rfind("\n"), text.rfind("\r")) + 1 :].strip().lstrip("\ufeff")
    try:
        if values := [_word_value(word) for word in re.findall(r"[\S\u00a0\u2009\u202f]+", _plain(line))]:
            return values
    except ValueError:
        pass
    printed = f"printed {line[:200]!r}" if line else "printed nothing"
    raise ProgramError(f"must print its value alone on its last line, but {printed}")


def check_several(values: list[float], program: str) -> None:
    """Refuse one value where residuals or several objectives are due. One NaN or infinity is a failure, and passes."""
    if len(values) == 1 and math.isfinite(values[0]):
        raise BadReturn(
            f"{program} must give several values, but its last line has only {values[0]!r}. No other line is read:"
            " have it print them all on the last line, with spaces between, and not as a column"
        )


def added(text: str, old: str) -> str:
    """Return what a run wrote to a file that held `old`: all of `text`, unless the run only appended."""
    if text == old or not text.startswith(old):
        return text
    # Nothing appends to the middle of a number, so that is a new file which happens to start like the old.
    goes_on = re.match(r"[0-9.](?:[0-9.]|[eE][-+]?[0-9])", text[len(old) - 1 : len(old) + 3])
    return text if goes_on else text[len(old) :]


def _whole_number(found: re.Match[str], in_list: bool) -> float:
    """Return a match's value, unless the text goes on with more of it. With `in_list`, a comma precedes it."""
    if fault := _fault(found, in_list):
        shown = re.match(r"[^ \t\r\n]*(?: [^ \t\r\n]+)?", found.string[found.start() : found.end() + 24])
        raise ProgramError(f"wrote {shown and shown[0][:60]!r}, which {fault}")
    return _value(found)


def _word_value(word: str) -> float:
    """Return the number that is the whole word, or raise ValueError."""
    if found := _NUMBER.fullmatch(word):
        return _value(found)
    scaled = _SCALED_FORTRAN.fullmatch(word)
    return float(f"{scaled[1]}e{scaled[2]}" if scaled else word)


def _fault(found: re.Match[str], in_list: bool) -> str | None:
    text, end, digits = found.string, found.end(), found["digits"]
    if not (digits or found["fortran"] or found["hex"]):
        return None
    if digits and not found["power"]:
        is_integer, rest = digits.isdigit(), text[end : end + 2]
        has_comma = re.match(r",[0-9]", rest) if is_integer else _GROUPED.match(text, found.start("digits"))
        if has_comma and not in_list:
            return _COMMA
        if _SIGNED_WHOLE.match(text, end) or (is_integer and re.match(r"[-+/][0-9]", rest)):
            return f"is more than one number; {_PLAIN}"
    return next((fault for pattern, fault in _CONTINUED if pattern.match(text, end)), None)


def _value(found: re.Match[str]) -> float:
    sign = -1.0 if found[0][0] == "-" else 1.0
    if found["none"]:
        return math.nan
    if found["hex"]:
        try:
            return sign * float.fromhex(found["hex"])
        except OverflowError:
            return sign * math.inf
    if found["fortran"]:
        return sign * float(f"{found['fortran']}e{found['bare'].lstrip('eEdD ')}")
    return sign * (float(f"{found['digits']}e{found['power'] or 0}") if found["digits"] else math.inf)


def _matched(pattern: re.Pattern[str], text: str, start: int) -> str:
    found = pattern.match(text, start)
    return found[0] if found else ""


def _plain(text: str) -> str:
    text = _CURSOR_MOVES.sub(" ", _COLOURS.sub("", text))
    return text if text.isascii() else _ODD_SPACE.sub(" ", re.sub("[\u2212\u2013]", "-", text))
