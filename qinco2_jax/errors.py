"""The exceptions that are not our bugs, and the boundaries that raise them.

A file that does not give what was asked of it is `Absent`, `Damaged` or `Unavailable`. The first
two are facts about the data. The third is not, so it never justifies skipping, deleting or
starting afresh.
"""

import contextlib
import errno
import importlib
import inspect
import os
import warnings
from collections.abc import Iterator
from types import ModuleType

_PACKAGES = {
    "absl": "absl-py",
    "faiss": "faiss-cpu",
    "orbax": "orbax-checkpoint",
    "skimage": "scikit-image",
    "sentence_transformers": "sentence-transformers",
    "cv2": "opencv-python-headless",
}
_DEPENDENCIES = {"absl", "faiss", "flax", "jax", "jaxlib", "jaxtyping", "ml_dtypes", "optax"}
_DEPENDENCIES |= {"joblib", "orbax", "safetensors", "scipy", "threadpoolctl", "tqdm"}
# Wrong bytes cause these too, as when a damaged offset makes a parser seek before a file's start.
_ABOUT_THE_DATA = (errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.EINVAL, errno.EOVERFLOW)
# Libraries written in C++ or Rust report these only in the words of their own exceptions.
_QUOTED = ("EIO", "ESTALE", "ETIMEDOUT", "EMFILE", "EACCES", "ENOSPC", "EDQUOT", "EFBIG", "EROFS")


class InputError(ValueError):
    """Bad input. The message names the cause and, where there is one, the remedy.

    Commands print it without a traceback, as they do an `OSError`. Anything else is our bug.
    """


class Absent(InputError):
    """A file is known not to exist."""


class Damaged(InputError):
    """A file was read, and its bytes are wrong."""


class Changed(InputError):
    """Another writer has replaced a file since it was read."""


class NotInstalled(InputError, ModuleNotFoundError):
    """A package is missing, as on a server that has only NumPy."""

    def __init__(self, message: str, name: str | None = None) -> None:
        super().__init__(message)
        self.name, self.msg = name, message


class Unavailable(OSError):
    """A file could not be read or written just now. It may well be there, and whole."""


class Denied(Unavailable, InputError):
    """A file may not be read. That is the user's to mend, but says nothing about the file."""


@contextlib.contextmanager
def needing_packages() -> Iterator[None]:
    """Says what to install if one of our dependencies is missing. It also serves as a decorator."""
    try:
        yield
    except ModuleNotFoundError as error:
        root = (error.name or "").partition(".")[0]
        if isinstance(error, NotInstalled) or root not in _DEPENDENCIES:
            raise
        raise NotInstalled(
            f"This needs {_PACKAGES.get(root, root)}, which is not installed. Install qinco2-jax "
            "with its dependencies: run `pip install .` in a clone, without --no-deps.",
            name=error.name,
        ) from None


@contextlib.contextmanager
def passing_over_bad_input() -> Iterator[None]:
    """Ends the block at a file that is absent, damaged or unfit, but not at one out of reach."""
    try:
        yield
    except InputError as error:
        if isinstance(error, Unavailable | NotInstalled):
            raise


@contextlib.contextmanager
def reading(path: object, kind: str) -> Iterator[None]:
    """Turns whatever a parser raises into `Absent`, `Damaged` or `Unavailable`, naming the file."""
    try:
        with needing_packages():
            yield
    except (InputError, Unavailable, ImportError):  # a broken package is no fault of the file's
        raise
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be read.") from None
    except FileNotFoundError as error:
        raise Absent(f"{error.filename or path} does not exist.") from None
    except IsADirectoryError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except MemoryError:
        raise InputError(f"{path} is too large for memory, or its header is damaged.") from None
    except Exception as error:
        if failure := system_failure(error):
            fault = Denied if isinstance(failure, PermissionError) else Unavailable
            raise fault(failure.errno, failure.strerror, str(path)) from error
        for cause in causes(error):
            if isinstance(cause, Changed):
                raise cause from None
        reason = first_line(error)
        raise Damaged(f"{path} is damaged or is not a valid {kind} ({reason}).") from error


@contextlib.contextmanager
def naming(path: object) -> Iterator[None]:
    """Makes an error such as a full disk name `path`, and not a temporary file or nothing."""
    try:
        yield
    except OSError as error:
        if error.errno and (not error.filename or ".qinco2-" in str(error.filename)):
            raise type(error)(error.errno, error.strerror, str(path)) from error
        raise


def warn(message: str) -> None:
    """Warns in the name of the first caller outside this package, however deep the call."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith((__package__, "contextlib")):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """An error, and then those that led to it."""
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def system_failure(error: Exception) -> OSError | None:
    """The failure of a disk or a network behind an error. zipfile, for one, blames the file."""
    for cause in causes(error):
        if isinstance(cause, OSError) and cause.errno and cause.errno not in _ABOUT_THE_DATA:
            return cause
    for code in (getattr(errno, name) for name in _QUOTED):
        if os.strerror(code) in str(error):
            return OSError(code, os.strerror(code))
    return None


def first_line(error: Exception) -> str:
    """Enough of another library's error to name its cause."""
    return (str(error).splitlines() or [type(error).__name__])[0][:200]


def import_extra(module: str, extra: str) -> ModuleType:
    """Imports an optional dependency, or says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = _PACKAGES.get(root := module.partition(".")[0], root)
        if not isinstance(error, ModuleNotFoundError):
            raise NotInstalled(f"{package} is installed, but fails to load: {error}") from error
        raise NotInstalled(
            f"This needs {package}: run `pip install {package}`, "
            f"or `pip install '.[{extra}]'` in a clone of qinco2-jax."
        ) from None
