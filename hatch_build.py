"""Hatch's hook that compiles the index's scan afresh for each wheel, editable or not."""

import os
import runpy
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging import tags

_ROOT = Path(__file__).parent
_COMPILER = runpy.run_path(str(_ROOT / "qinco2_jax/search/native/compiler.py"))


def wheel_tag() -> str:
    """This machine's best tag, leaving out those that promise to run on other Linux systems."""
    platforms = (p for p in tags.platform_tags() if not p.startswith(("manylinux", "musllinux")))
    return f"py3-none-{next(platforms)}"


class CompileScan(BuildHookInterface):
    """The library uses nothing of Python's, so one wheel serves every version."""

    def dependencies(self) -> list[str]:
        return [] if _COMPILER["system_compiler"]() else ["ziglang"]

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        build_data |= {"pure_python": False, "tag": wheel_tag()}
        self._scratch = tempfile.TemporaryDirectory()
        sources, is_editable = _COMPILER["FOLDER"], version == "editable"
        if is_editable and os.access(sources, os.W_OK):
            _COMPILER["build"](sources)
            return
        library = _COMPILER["build"](Path(self._scratch.name))
        folder = Path() if is_editable else sources.relative_to(_ROOT)
        included = build_data["force_include_editable" if is_editable else "force_include"]
        included[str(library)] = (folder / library.name).as_posix()

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
