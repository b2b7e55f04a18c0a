"""Hatch's hook that compiles the index's scan into each wheel, editable or not."""

import runpy
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_ROOT = Path(__file__).parent
_COMPILER = runpy.run_path(str(_ROOT / "qinco2_jax/search/native/compiler.py"))


class CompileScan(BuildHookInterface):
    """The library uses nothing of Python's, so one wheel serves every version."""

    def dependencies(self) -> list[str]:
        return [] if _COMPILER["system_compiler"]() else ["ziglang"]

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        library = _COMPILER["build"]()
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data |= {"pure_python": False, "tag": f"py3-none-{platform}"}
        build_data["artifacts"].append(f"/{library.relative_to(_ROOT).as_posix()}")
