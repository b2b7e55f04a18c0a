"""Compiles the C sources into one shared library.

The package's build runs this file by itself, so it imports only the standard library. Run as a
program, it compiles the library beside its sources, or with `--check` looks for warnings.
"""

import functools
import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import zlib
from collections.abc import Sequence
from pathlib import Path

FOLDER = Path(__file__).parent
STRICT = ("-Wall", "-Wextra", "-Wshadow", "-Wconversion", "-Werror")

_FLAGS = (
    "-std=c11",
    "-O3",
    "-fPIC",
    "-fvisibility=hidden",
    "-ffp-contract=fast",
    "-fno-math-errno",
)
_TRIAL = "#include <math.h>\n#include <stdlib.h>\nint main(void) { return 0; }\n"


def system_name() -> str:
    """The operating system, the processor, and whether the C library is GNU's."""
    name = f"{sys.platform}-{os.uname().machine}"
    try:
        return f"{name}-gnu" if os.confstr("CS_GNU_LIBC_VERSION") else name
    except (OSError, ValueError):
        return name


def library_path() -> Path:
    """Returns the library's path. It names the system and the sources, so no stale one loads."""
    checksum = 0
    for name in sorted(os.listdir(FOLDER)):
        if name.endswith((".c", ".h")):
            checksum = zlib.crc32((FOLDER / name).read_bytes(), checksum)
    return FOLDER / f"scan-{system_name()}-{checksum:08x}.so"


@functools.cache
def system_compiler() -> list[str] | None:
    """Returns the command of the first compiler that works, of $CC, cc, gcc and clang, or None."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "trial.c").write_text(_TRIAL)
        for name in filter(None, (os.environ.get("CC"), "cc", "gcc", "clang")):
            try:
                command = shlex.split(name)
                subprocess.run([*command, "trial.c"], cwd=folder, capture_output=True, check=True)
                return command
            except (OSError, subprocess.CalledProcessError):
                continue
    return None


def compile_to(output: Path, *arguments: str, command: Sequence[str] | None = None) -> None:
    """Compiles all the sources. Without a compiler on the system, it takes that of `ziglang`."""
    command = command or system_compiler()
    if command is None and importlib.util.find_spec("ziglang"):
        command = [sys.executable, "-m", "ziglang", "cc", "-mcpu=baseline", "-s"]
    if command is None:
        raise OSError("There is no C compiler. Install one, or run `pip install ziglang`.")
    sources = sorted(map(str, FOLDER.glob("*.c")))
    line = [*command, *_FLAGS, *arguments, *sources, "-lm", "-o", str(output)]
    if (result := subprocess.run(line, capture_output=True, text=True)).returncode:
        raise OSError(f"{shlex.join(line)} failed:\n{result.stderr}")


def build(folder: Path) -> Path:
    """Compiles the library afresh. A process that has loaded the earlier one keeps it whole."""
    name = library_path().name
    with tempfile.TemporaryDirectory(dir=folder, prefix=".build-") as scratch:
        compile_to(Path(scratch, name), "-shared")
        return Path(scratch, name).replace(folder / name)


def check() -> None:
    """Raises if gcc, clang or $CC warns. Without any of them, it asks the compiler that builds."""
    names = [name for name in ("gcc", "clang") if shutil.which(name)]
    names += filter(None, [os.environ.get("CC")])
    with tempfile.TemporaryDirectory() as folder:
        for name in dict.fromkeys(names or [""]):
            compile_to(
                Path(folder, "scan.so"), "-shared", *STRICT, command=shlex.split(name) or None
            )
            print(f"No warnings from {name or 'the C compiler'}.")


if __name__ == "__main__":
    if "--check" in sys.argv:
        check()
    else:
        print(f"Wrote {build(FOLDER)}.")
