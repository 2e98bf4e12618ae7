"""Reading a job file as people type it: TOML as word processors and Windows save it, and keys in any spelling."""

import contextlib
import inspect
import re
import tomllib
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from islands.api.minimize import minimize
from islands.support import checks
from islands.support.errors import SettingsError, warn
from islands.support.files import decoded, encoded

_PARAMETERS = [each.name for each in inspect.signature(minimize).parameters.values() if each.kind != each.VAR_KEYWORD]
KEYS = ("objective", "dim", "shift", "format", *(name for name in _PARAMETERS if name not in ("fun", "callback")))

_TYPOGRAPHY = {
    **dict.fromkeys("“”„", '"'),
    **dict.fromkeys("‘’", "'"),
    **dict.fromkeys("−–", "-"),
    **dict.fromkeys("\u00a0\u2009\u202f\u3000", " "),
    **dict.fromkeys("\u200b\ufeff", ""),
}
_STRAY = re.compile("[\udc80-\udcff]")  # a byte that `decoded` could not read
_FENCE = re.compile(r"\s*```\w*\s*")  # left over from a copied Markdown page
_MOST_BYTES = 64 << 20
# Each of these has the whole file read again.
_MOST_REPAIRS = 50
# tomllib takes memory as the square of a dotted key's length.
_MOST_DOTS = 32
_DEEP_KEY = re.compile(rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\]|\\.)*+"|'[^']*+')[ \t]*+){{{_MOST_DOTS}}}""")
_HINTS = {
    r'"[^"]*\\': "write a path with / or in 'single quotes'",
    r"\b(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r"\b(None|null)\b": "leave the key out for its default",
    r"=\s*\(|\[\s*\(": "write lists in [square brackets]",
    r"=\s*-?\d+(,\d+)+\s*(#|$)": "write numbers as 0.5, 1_000_000 or 1e6",
    r"(?<![\w.])\.\d|\d\.(?!\d)": "put a digit on both sides of a decimal point",
    r"^[^=]*:": "write key = value",
    r"=\s*(?!true|false|inf|nan)[^\W\d]|=\s*\.?/": 'put text in "quotes"',
}


def read_toml(path: Path) -> dict[str, Any]:
    """Return the file's table, or raise SettingsError with the file and the line."""
    try:
        with open(path, "rb") as file:
            raw = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise SettingsError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > _MOST_BYTES:
        raise SettingsError(f"{path}: over the limit of {_MOST_BYTES >> 20} MiB for a job file")
    text, encoding = decoded(raw)
    is_guess = encoding == "cp1252" or _STRAY.search(text) is not None
    if is_guess and b"\0" in raw:
        raise SettingsError(f"{path}: not a text file, or cut short; save it as UTF-8")
    table = _parse(path, _STRAY.sub(lambda byte: encoded(byte[0], "utf-8").decode("cp1252", "replace"), text))
    if is_guess and not repr(table).isascii():  # In comments, the code page makes no difference.
        warn(f"{path} is not all UTF-8, and was read as Windows-1252 where it is not; save it as UTF-8")
    return table


def _parse(path: Path, text: str) -> dict[str, Any]:
    lines = re.split(r"\r*\n|\r", text.lstrip("\ufeff").rstrip("\x1a\0"))
    for row, line in enumerate(lines):
        if _DEEP_KEY.search(line):
            raise SettingsError(f"{path}: line {row + 1}: a key has more parts than the limit of {_MOST_DOTS}")
    for repairs in range(_MOST_REPAIRS + 1):
        try:
            return tomllib.loads("\n".join(lines) + "\n")
        except RecursionError:
            raise SettingsError(f"{path}: its lists or tables are nested too deeply") from None
        except ValueError as error:
            reason, _, where = str(error).partition(" (at ")
        found = re.match(r"line (\d+)", where)
        if found is None or int(found[1]) > len(lines):
            raise SettingsError(f"{path}: {_lowered(reason)} at the end of the file; is a bracket or quote left open?")
        row = int(found[1]) - 1
        # Only a line that TOML refuses is retyped, so that text in good lines stays as it is.
        if (retyped := _retyped(lines[row])) == lines[row]:
            raise SettingsError(f"{path}: line {row + 1}: {lines[row].strip():.80}: {_advice(reason, lines[row])}")
        lines[row] = retyped
        # With no text that runs over several lines, each line can be judged alone.
        if not repairs and not re.search("\"\"\"|'''", text):
            lines = [_mended(line) for line in lines]
    message = f"more than {_MOST_REPAIRS} lines have curly quotes, odd spaces or accented keys without quotes"
    raise SettingsError(f"{path}: line {row + 1}: {message}; retype them")


def _retyped(line: str) -> str:
    """Return the line one step closer to valid TOML, or unchanged if no such step is known."""
    retyped = "" if _FENCE.fullmatch(line) else line.translate(str.maketrans(_TYPOGRAPHY))
    return _with_quoted_keys(line) if retyped == line else retyped


def _mended(line: str) -> str:
    """Return the first of the line and its retyped forms that is valid, by itself or in a list."""
    if line.isascii():
        return line
    for form in line, _with_quoted_keys(line), _retyped(line), _retyped(_retyped(line)):
        for document in form, f"list = [\n{form}\n]":
            with contextlib.suppress(ValueError, RecursionError):
                tomllib.loads(document)
                return form
    return line


def _with_quoted_keys(line: str) -> str:
    """Put quotes round each key with an accent, as TOML wants."""

    def quoted(found: re.Match[str]) -> str:
        word = found[0].removesuffix(found[1] or "")
        is_name = found[1] and not word.isascii() and unicodedata.normalize("NFC", word)[0].isalpha()
        return f'"{word}"{found[1]}' if is_name else found[0]

    return re.sub(r""""[^"]*"|'[^']*'|[^\s=,.{}\[\]"'#]++(\s*+=)?""", quoted, line)


def _advice(reason: str, line: str) -> str:
    if reason.startswith(("Cannot overwrite", "Cannot declare", "Duplicate")):
        return "this key is given twice; keep one"
    if reason.startswith("Unclosed array"):
        reason += "; is a comma or a ] missing, here or above?"
    hint = next((hint for pattern, hint in _HINTS.items() if re.search(pattern, line[:500])), None)
    return _lowered(reason) if hint is None or "?" in reason else f"not valid TOML; {hint}"


def _lowered(reason: str) -> str:
    return reason[:1].lower() + reason[1:]


@contextlib.contextmanager
def at(key: str) -> Iterator[None]:
    """Mistakes inside the block are blamed on `key`."""
    try:
        yield
    except SettingsError as error:
        raise SettingsError(str(error), key) from None


def folded(key: str) -> str:
    return re.sub(r"[-_ ]", "", unicodedata.normalize("NFC", key).casefold())


def keyed(given: Mapping[str, Any], known: Collection[str], meant: Mapping[str, str] | None = None) -> dict[str, Any]:
    """Return the table with its keys spelt as in `known`. `meant` has advice that spelling would not suggest."""
    exact, spellings, table = set(known), {folded(key): key for key in known}, {}
    for key, value in given.items():
        proper = key if key in exact else spellings.get(folded(key))
        if proper is None:
            refuse_if_misplaced(key)
            other = (meant or {}).get(folded(key))
            advice = f"did you mean {other!r}?" if other else checks.suggestion(key[:100], list(known)[:1000])
            raise SettingsError(f"unknown key {key!r:.100}; {advice:.600}")
        if proper in table:
            raise SettingsError(f"{proper!r} is given twice; keep one")
        table[proper] = value
    return table


def refuse_if_misplaced(key: str) -> None:
    """Refuse a top-level key inside a table. In TOML every key after a [table] belongs to it."""
    if folded(key) in map(folded, KEYS):
        raise SettingsError(f"{key!r} does not belong in this table; move it above the first [table] of the file")


def entries(key: str, given: Any) -> list[tuple[str, Any]]:
    """Return each item of a list, or else the one value, with the key to blame it on."""
    return [(f"{key}[{k}]", each) for k, each in enumerate(given)] if isinstance(given, list) else [(key, given)]
