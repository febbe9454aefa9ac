"""The folder of stored programs. Whatever goes wrong with it, a program is only compiled again."""

import contextlib
import hashlib
import logging
import os
import stat
import tempfile
import zlib
from pathlib import Path
from typing import NamedTuple

LIMIT = 2**29  # bytes: some hundreds of the largest programs
_SUFFIX = ".smoothax"  # Nothing else in the folder is ever touched.
_CHECKSUM = hashlib.sha256().digest_size

log = logging.getLogger("smoothax")


class Folder(NamedTuple):
    """A file holds a checksum of its key and its contents, and then those, compressed."""

    path: Path

    def read(self, key: str) -> bytes | None:
        try:
            with open(self.path / (key + _SUFFIX), "rb", opener=_without_waiting) as file:
                status = os.fstat(file.fileno())
                usable = stat.S_ISREG(status.st_mode) and status.st_size <= LIMIT
                if not (usable and _is_private(status) and _is_private(self.path.stat())):
                    return log.info("%s is not a private file, and is not loaded.", file.name)
                checksum, packed = file.read(_CHECKSUM), file.read()
        except OSError:
            return None
        if checksum != _checksum(key, packed):
            return log.info("%s is damaged, and is not loaded.", file.name)
        with contextlib.suppress(OSError):
            os.utime(file.name)  # the time of its last use
        return zlib.decompress(packed)

    def is_writeable(self) -> bool:
        """Whether it exists or can be made, and is this user's alone."""
        with contextlib.suppress(OSError):
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            if _is_private(self.path.stat()) and os.access(self.path, os.W_OK):
                return True
        log.info("%s is not a private folder that can be written. Nothing is stored.", self.path)
        return False

    def write(self, key: str, contents: bytes) -> None:
        """Another process sees either the whole file or none."""
        packed, name = zlib.compress(contents, 1), None
        try:
            descriptor, name = tempfile.mkstemp(_SUFFIX, "unfinished-", self.path)
            with os.fdopen(descriptor, "wb") as file:
                file.write(_checksum(key, packed) + packed)
            os.replace(name, self.path / (key + _SUFFIX))
        except OSError as error:
            log.info("A program could not be stored: %s", error)
            if name is not None:
                with contextlib.suppress(OSError):
                    os.unlink(name)
        with contextlib.suppress(OSError):
            self._trim()

    def _trim(self) -> None:
        """Keep the most recently used, up to the limit."""
        files, total = [], 0
        for path in self.path.glob(f"*{_SUFFIX}"):
            with contextlib.suppress(OSError):  # another process may be trimming too
                status = path.stat()
                files.append((status.st_mtime_ns, status.st_size, path))
        for _, size, path in sorted(files, reverse=True):
            if (total := total + size) > LIMIT:
                with contextlib.suppress(OSError):
                    path.unlink()


def _checksum(key: str, packed: bytes) -> bytes:
    return hashlib.sha256(key.encode() + packed).digest()


def _is_private(status: os.stat_result) -> bool:
    """Loading runs the file's code, so no one else may write it. Windows has no such bits."""
    if not hasattr(os, "geteuid"):
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _without_waiting(path: str | os.PathLike[str], flags: int) -> int:
    """Opening a pipe would wait for ever."""
    return os.open(path, flags | getattr(os, "O_NONBLOCK", 0))
