"""Users' files: writing one so that a failure leaves the old one whole, and reading text in any encoding."""

import codecs
import contextlib
import os
import re
import secrets
import shutil
from pathlib import Path

# UTF-32's little-endian mark begins with UTF-16's. These codecs keep the mark as a character.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


def write_whole(path: str | os.PathLike[str], data: bytes) -> None:
    """Replace a file only once the new one is whole, and keep its permissions. A pipe or a device is written to."""
    if os.path.exists(path) and not os.path.isfile(path):
        Path(path).write_bytes(data)
        return
    target = Path(os.path.realpath(path))
    # Not named after the target, whose name may be as long as a name can be.
    draft = target.with_name(f".islands-{secrets.token_hex(6)}.part")
    try:
        draft.touch(0o600 if target.exists() else 0o666, exist_ok=False)
        with open(draft, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def decoded(data: bytes) -> tuple[str, str]:
    """Return the text and its likely encoding. Even if that is wrong, `encoded` gives back the same bytes."""
    marked = (encoding for mark, encoding in _MARKS.items() if data.startswith(mark))
    # Without a mark: such files begin with ASCII characters, which have a zero byte in UTF-16.
    unmarked = {0: "utf-16-be", 1: "utf-16-le"}.get(data.find(b"\0"), "utf-8") if b"\0" in data[2:4] else "utf-8"
    encoding = next(marked, unmarked)
    try:
        return data.decode(encoding), encoding
    except UnicodeDecodeError:
        text = data.decode("utf-8", "surrogateescape")
    # A code page's bytes are seldom valid UTF-8 by chance, so this tells it from UTF-8 with a stray byte.
    strays, accents = (len(re.findall(kind, text)) for kind in ("[\udc80-\udcff]", "[^\0-\x7f\udc80-\udcff]"))
    if accents >= strays or data.startswith(codecs.BOM_UTF8):
        return text, "utf-8"
    return data.decode("cp1252", "surrogateescape"), "cp1252"


def encoded(text: str, encoding: str) -> bytes:
    return text.encode(encoding, "surrogateescape")
