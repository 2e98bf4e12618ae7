"""Where the kernels' machine code is kept: in a folder named by digests of their sources and of the toolchain."""

import contextlib
import functools
import hashlib
import importlib
import os
import re
import shutil
import time
from collections.abc import Iterator
from pathlib import Path

_PACKAGE = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^ *from (islands[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_ONLY_FOR_TYPES = re.compile(rb"^if TYPE_CHECKING:\s+?(?:^ .*\n)+", re.MULTILINE)
_KEEP_UNUSED_SECONDS = 30 * 86400


def is_compiled(*module: str) -> bool:
    """Whether the cache has a kernel of this module of ours, given as its path's parts.

    It imports no numba, and so counts the kernels of any toolchain.
    """
    root = cache_root()
    return root is not None and any(root.glob(f"{digest(_PACKAGE.joinpath(*module))}-*/**/*.nbc"))


@functools.cache
def digest(module: Path) -> str:
    """Return a digest of the module's source and of all that it imports from us."""
    sources, waiting = {}, [module]
    while waiting:
        if (path := waiting.pop()) not in sources:
            sources[path], imported = _read_module(path)
            waiting += imported
    return hashlib.sha256(b"".join(sources[path] for path in sorted(sources))).hexdigest()[:16]


@functools.cache
def folder_for(sources: str, toolchain: str) -> Path | None:
    if (root := cache_root()) is None:
        return None
    folder = root / f"{sources}-{toolchain}"
    try:
        folder.mkdir(exist_ok=True)
        (folder / "last-used").touch()
    except OSError:
        return None
    return folder


@functools.cache
def _read_module(path: Path) -> tuple[bytes, list[Path]]:
    """Return a module's digest, and those of ours that it imports. Kernels use only `from islands... import`."""
    source, candidates = path.read_bytes(), []
    for dotted, names in _IMPORT.findall(_ONLY_FOR_TYPES.sub(b"", source)):
        top, *inner = dotted.decode().split(".")
        home = Path(importlib.import_module(top).__path__[0], *inner)
        is_package = home.is_dir()
        candidates += [home / name.decode() for name in re.findall(rb"\w+", names)] if is_package else [home]
    files = (candidate.with_suffix(".py") for candidate in candidates)
    return hashlib.sha256(source).digest(), [file for file in files if file.is_file()]


@functools.cache
def cache_root() -> Path | None:
    for parent in _cache_roots():
        root = parent / "islands-kernels"
        with contextlib.suppress(OSError):
            root.mkdir(parents=True, exist_ok=True)
            (root / "writable").touch()
            _remove_unused(root)
            return root
    return None


def _cache_roots() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    yield _PACKAGE / "__pycache__"
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))


def _remove_unused(root: Path) -> None:
    for stamp in root.glob("*/last-used"):
        with contextlib.suppress(OSError):
            if time.time() - stamp.stat().st_mtime > _KEEP_UNUSED_SECONDS:
                shutil.rmtree(stamp.parent)
