"""Fetch and unpack a package at a pinned version, without installing it."""

import shutil
import subprocess
import sys
from pathlib import Path
from typing import Literal, NamedTuple


class Package(NamedTuple):
    name: str
    version: str
    kind: Literal["wheel", "sdist", "deb"]
    licence: str
    credit: str

    def __str__(self) -> str:
        return f"{self.name} {self.version} ({'Debian 12' if self.kind == 'deb' else 'PyPI'})"

    def unpack(self, downloads: Path) -> Path:
        """The folder with its files. A package that is already in `downloads` is reused."""
        home = downloads / f"{self.name}-{self.version}"
        files, archives = home / "files", home / "download"
        if not files.exists():
            shutil.rmtree(home, ignore_errors=True)
            archives.mkdir(parents=True)
            subprocess.run(self._download_command(), cwd=archives, check=True)
            (archive,) = archives.iterdir()
            partial = home / "partial"
            if self.kind == "deb":
                subprocess.run(["dpkg-deb", "--extract", archive, partial], check=True)
            elif self.kind == "wheel":
                shutil.unpack_archive(archive, partial, "zip")
            else:
                shutil.unpack_archive(archive, partial, filter="data")
            partial.rename(files)
        return files

    def _download_command(self) -> list[str]:
        if self.kind == "deb":
            return ["apt-get", "download", f"{self.name}={self.version}"]
        form = "--only-binary" if self.kind == "wheel" else "--no-binary"
        pip = [sys.executable, "-m", "pip", "download", "--quiet", "--no-deps"]
        return [*pip, "--ignore-requires-python", form, self.name, f"{self.name}=={self.version}"]
