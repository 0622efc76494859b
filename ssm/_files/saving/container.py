"""The file: a ZIP archive of `manifest.json` and the NumPy arrays that it names. Nothing in it is pickled."""

import contextlib
import json
import math
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from ssm._core.buffers import require_memory
from ssm._core.errors import InputError

VERSION = 1


@contextlib.contextmanager
def atomic(path: Any) -> Iterator[IO[bytes]]:
    """A file that replaces `path` once it is whole, so that a crash leaves the old one."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is {path!r}; expected the name of a file")
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name[:100]}.{os.urandom(4).hex()}.part")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(FileNotFoundError):
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise type(error)(error.errno, f"cannot write {path}: {error.strerror}") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write(path: Any, kind: str, contents: dict[str, Any]) -> None:
    arrays: dict[str, Any] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if isinstance(value, np.ndarray):
            arrays[name := f"{len(arrays)}.npy"] = value
            return {"$array": name}
        value = value.item() if isinstance(value, np.generic) else value
        return {"$float": repr(value)} if isinstance(value, float) and not math.isfinite(value) else value

    manifest = json.dumps(plain({"format": "ssm", "version": VERSION, "kind": kind} | contents), indent=1)
    with atomic(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo("manifest.json"), manifest)
        for name, array in arrays.items():
            entry = zipfile.ZipInfo(name)
            entry.compress_type = zipfile.ZIP_DEFLATED if array.nbytes < 2**22 else zipfile.ZIP_STORED
            with archive.open(entry, "w", force_zip64=array.nbytes > 2**30) as member:
                np.lib.format.write_array(member, np.ascontiguousarray(array), allow_pickle=False)


def read(path: Any) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        require_memory(sum(entry.file_size for entry in archive.infolist()) // 8, "the file")
        text = archive.read("manifest.json")
        header = json.loads(text)
        if header["format"] != "ssm":
            raise ValueError("it is of another format")
        if header["version"] > VERSION:
            raise InputError(
                f"it has format version {header['version']}; expected at most {VERSION}. Upgrade ssm to open it"
            )

        def revive(item: dict[str, Any]) -> Any:
            if item.keys() == {"$array"}:
                with archive.open(item["$array"]) as member:
                    array = np.lib.format.read_array(member, allow_pickle=False)
                    member.read()  # The checksum is only compared at the end.
                return np.ascontiguousarray(array, array.dtype.newbyteorder("="))
            return float(item["$float"]) if item.keys() == {"$float"} else item

        return dict(json.loads(text, object_hook=revive))
