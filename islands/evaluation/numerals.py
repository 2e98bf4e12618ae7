"""Numbers as C, Fortran and Python print them. One is read whole or refused, never cut short."""

import math
import re

from islands.evaluation.launch import ProgramError

NUMBER = re.compile(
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


def whole_number(found: re.Match[str], in_list: bool) -> float:
    """The value of a match of `NUMBER`, unless the text goes on with more of it. `in_list`: a comma comes before it."""
    if fault := _fault(found, in_list):
        shown = re.match(r"[^ \t\r\n]*(?: [^ \t\r\n]+)?", found.string[found.start() : found.end() + 24])
        raise ProgramError(f"wrote {shown and shown[0][:60]!r}, which {fault}")
    return _value(found)


def word_value(word: str) -> float:
    """Raises ValueError unless the word is one number."""
    if found := NUMBER.fullmatch(word):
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
