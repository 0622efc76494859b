"""Compiled code on disk, in place of Numba's own cache.

Numba looks at a function's own source file alone, so it runs stale code after a change to a callee. It also
numbers the files of a function's signatures in an index, which two processes can write at once. Here a file is
named after everything that its code depends on. There is no index, so processes need no lock: whoever writes
a name writes the same code.
"""

import hashlib
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import config, serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.misc.appdirs import user_cache_dir

_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(r"^\s*(?:from (ssm_kernels[\w.]*) import (\([^)]*\)|.*)|import (ssm_kernels[\w.]*))", re.MULTILINE)
_CHECKSUM_SIZE = hashlib.sha256().digest_size

BEFORE_COMPILING: list[Callable[[], object]] = []  # Called whenever the cache lacks a kernel.


def _read_sources() -> dict[str, bytes]:
    """The text of each module of this package, by its name."""
    sources = {}
    for folder, subfolders, files in os.walk(_PACKAGE):
        subfolders[:] = [name for name in subfolders if name != "__pycache__"]
        package = ".".join(Path(folder).relative_to(_PACKAGE.parent).parts)
        for name in files:
            if name.endswith(".py"):
                with suppress(OSError), open(os.path.join(folder, name), "rb") as file:
                    sources[f"{package}.{name[:-3]}".removesuffix(".__init__")] = file.read()
    return sources


_SOURCES = _read_sources()  # Read now, as an upgrade may replace the files while this process runs.


@cache
def _imports(source: bytes) -> list[str]:
    """Names that may be those of modules which `source` imports."""
    names = []
    for origin, members, module in _IMPORT.findall(source.decode()):
        names += [module or origin, *(f"{origin}.{member}" for member in re.findall(r"\w+", members))]
    return names


def source_digest(module: str, sources: Mapping[str, bytes]) -> str:
    """A hash of all the source that `module` can reach, and of the compiler's options."""
    reached, pending = set(), [module, "ssm_kernels.compile"]
    while pending:
        name = pending.pop()
        if name in sources and name not in reached:
            reached.add(name)
            pending += _imports(sources[name])
    return hashlib.sha256(b"\0".join(sources[name] for name in sorted(reached))).hexdigest()


def _folders() -> list[Path]:
    """Code is read from any of these, and written to the first that allows it."""
    first = Path(config.CACHE_DIR, "ssm_kernels") if config.CACHE_DIR else _PACKAGE / "__pycache__"
    return [first, Path(user_cache_dir("numba", appauthor=False), "ssm_kernels")]


def writable_folder() -> Path:
    """Where new code goes. Raises OSError if there is no such place."""
    for folder in _folders():
        probe = folder / f"{uuid.uuid4().hex}.tmp"
        if _write(probe, b""):
            probe.unlink()
            return folder
    places = " or ".join(map(str, _folders()))
    raise OSError(f"cannot write to {places}; expected NUMBA_CACHE_DIR to name a folder that can be written to")


def _read(path: Path) -> bytes | None:
    """What `_write` wrote, or None if the file is absent or damaged. Damaged machine code could do anything."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    checksum, payload = content[:_CHECKSUM_SIZE], content[_CHECKSUM_SIZE:]
    return payload if checksum == _checksum(path, payload) else None


def _write(path: Path, payload: bytes) -> bool:
    """Put the whole file in place at once. Returns whether that was possible."""
    draft = path.with_name(f"{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(_checksum(path, payload) + payload)
        os.replace(draft, path)
    except OSError:
        with suppress(OSError):
            draft.unlink()
        return False
    return True


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


class DiskCache(NullCache):
    """The compiled signatures of one function. Numba calls the two public methods."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._module, self._name = function.__module__, function.__qualname__
        # The source says nothing of a function from elsewhere, or of the values that a closure holds.
        self._usable = self._module in _SOURCES and "<" not in self._name

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled code, or None if it must be compiled."""
        context.refresh()
        if not self._usable:
            return None
        name = self._file_name(signature, context.codegen())
        for folder in _folders():
            if (payload := _read(folder / name)) is not None:
                try:
                    stored, reduced, on_demand = pickle.loads(payload)
                except (ImportError, AttributeError):
                    continue  # It names a caller's type that has since moved.
                if stored == signature:  # Two types can print alike.
                    compiled = CompileResult._rebuild(context, *reduced)
                    compiled.library.on_demand = on_demand
                    return compiled
        for notice in BEFORE_COMPILING:
            notice()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """With nowhere to write, each process compiles for itself."""
        if not self._usable or compiled.library.has_dynamic_globals:
            return
        if source_digest(self._module, _read_sources()) != source_digest(self._module, _SOURCES):
            return  # After an upgrade this process may hold modules of both versions.
        name = self._file_name(signature, compiled.codegen)
        payload = serialize.dumps((signature, compiled._reduce(), getattr(compiled.library, "on_demand", set())))
        for folder in _folders():
            if _write(folder / name, payload):
                return

    def _file_name(self, signature: Any, codegen: Any) -> str:
        versions = numba.__version__, llvmlite.__version__, sys.implementation.cache_tag, getattr(sys, "abiflags", "")
        settings = codegen.magic_tuple(), int(config.OPT), config.BOUNDSCHECK
        key = self._module, source_digest(self._module, _SOURCES), str(signature), versions, settings
        return (
            f"{self._module.rpartition('.')[2]}.{self._name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:24]}.nbc"
        )
