"""What every command shares: its absl flags, its help, and its way of failing."""

import contextlib
import dataclasses
import decimal
import functools
import importlib.util
import inspect
import logging
import os
import re
import signal
import sys
import textwrap
import typing
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from absl import app, flags
from absl import logging as absl_logging
from tqdm.contrib.logging import logging_redirect_tqdm

from qinco2_jax.cli import flagfile
from qinco2_jax.cli.failure import fail
from qinco2_jax.cli.process import skip_gpu_tuning, use_compilation_cache
from qinco2_jax.errors import InputError, Unavailable

Flags = flags.FlagValues

_PLUGIN_HELP = "Python files that register networks of your own, separated by commas."


def _count(text: str) -> int:
    """Also reads 2e6 and 2_000_000."""
    number = re.fullmatch(r"[+-]?\d[\d_]*|\d+(\.\d+)?[eE]\+?\d{1,2}", text.strip())
    if not number or (value := decimal.Decimal(number[0])) != int(value):
        raise ValueError("expected a whole number")
    return int(value)


class _Parser(flags.ArgumentParser):
    def __init__(self, kind: Any, is_optional: bool) -> None:
        self._convert = {int: _count, bool: flags.BooleanParser().parse}.get(kind, kind)
        self._is_optional = is_optional

    def parse(self, argument: Any) -> Any:
        is_none = self._is_optional and argument in ("None", "none")
        return None if is_none else self._convert(str(argument))


def define(values: Flags, name: str, kind: type, default: Any, description: str) -> None:
    """Adds a flag of type str, int, float or bool."""
    parser = _Parser(kind, default is None)
    flags.DEFINE(parser, name, default, description, values, boolean=kind is bool)


def define_fields(values: Flags, config: type) -> None:
    """Adds a flag for each field of a dataclass, described by the class's docstring."""
    entries = re.findall(r"^    (\w+): (.*(?:\n        .*)*)", inspect.getdoc(config) or "", re.M)
    descriptions = {name: " ".join(text.split()) for name, text in entries}
    for name, hint in typing.get_type_hints(config).items():
        kind = (typing.get_args(hint) or [hint])[0]  # int for `int | None`
        define(values, name, kind, None, descriptions.get(name, name))


def given_fields(values: Flags, config: type) -> dict[str, Any]:
    """The fields of a dataclass that flags have set."""
    names = (field.name for field in dataclasses.fields(config))
    return {n: values[n].value for n in names if n in values and values[n].present}


def as_flagfile(values: Flags, skip: Sequence[str] = ()) -> str:
    """The flags that were given, in a form that `--flagfile` reads."""
    given = (name for name in values if values[name].present and name not in skip)
    return "".join(flagfile.format_line(name, values[name].value) for name in given)


@dataclasses.dataclass(frozen=True)
class Command:
    """A program.

    Attributes:
        description: A summary line, and then an example.
        define_flags: Adds its flags, the most important first.
        run: Does the work.
        required: The flags that must have a value.
        positional: The repeatable flag to which each bare argument is added.
    """

    description: str | None
    define_flags: Callable[[Flags], None]
    run: Callable[[Flags], None]
    required: tuple[str, ...] = ()
    positional: str | None = None

    def parse(self, arguments: Sequence[str]) -> Flags:
        """The flags' values. A later flag overrides an earlier one, in a flagfile or not."""
        values = Flags()
        self.define_flags(values)
        define(values, "plugin", str, None, _PLUGIN_HELP)
        settings = list(flagfile.expand(arguments, values))
        if any(re.match("--?(no)?jax_", setting.text) for setting in settings):
            _define_jax_flags()
        values.append_flag_values(flags.FLAGS)
        try:
            for argument in values(["", *(setting.text for setting in settings)])[1:]:
                if self.positional is None:
                    raise flags.Error(f"Unexpected {argument!r}: use --name=value, quote a glob")
                values[self.positional].parse(argument)
            flags.mark_flags_as_required(self.required, values)
            values.validate_all_flags()
        except (flags.Error, ValueError) as error:
            message = str(error).splitlines()[0].rstrip(".")
            origin = next((s.origin for s in settings if s.is_named_in(message)), "")
            raise InputError(f"{origin}{message.removeprefix('flag ')}. See --help.") from None
        values.remove_flag_values(flags.FLAGS)
        return values

    def help(self) -> str:
        """The description and the flags."""
        values, lines = Flags(), [(self.description or "").strip(), "", "Flags:"]
        self.define_flags(values)
        define(values, "flagfile", str, None, "A file of flags, one a line. Later flags win.")
        define(values, "plugin", str, None, _PLUGIN_HELP)
        define(values, "helpfull", bool, None, "Also lists absl's own flags, and JAX's.")
        for flag in map(values.__getitem__, values):
            is_said = flag.default in (None, False) or "By default" in flag.help
            default = "" if is_said else f" Default: {flag.default}."
            text, start = " ".join(flag.help.split()) + default, f"  --{flag.name} ".ljust(24)
            lines += textwrap.wrap(text, 100, initial_indent=start, subsequent_indent=" " * 24)
        return "\n".join(lines)

    def main(self, arguments: Sequence[str] | None = None) -> None:
        """Runs as a program: a user's mistake ends it with one line and exit status 1."""
        arguments = sys.argv[1:] if arguments is None else arguments
        if asked := {"--help", "-h", "--helpfull", "--helpshort"} & set(arguments):
            print(self.help())
            if "--helpfull" in asked:
                _define_jax_flags()
                print(flags.FLAGS)
            return
        try:
            with warnings.catch_warnings():
                warnings.showwarning = _show_warning
                try:
                    app.run(self._run, ["qinco2", *arguments], flags_parser=self._parse_for_absl)
                except SystemExit as stop:  # how `app.run` always ends
                    if stop.code:
                        raise
            sys.stdout.flush()
        except BrokenPipeError:  # a reader such as `head` has had enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # for the flush at exit
            raise SystemExit(128 + signal.SIGPIPE) from None
        except OSError as error:
            where = f"{error.filename}: " if error.filename else ""
            advice = " Run the same command again once that is mended."
            advice = advice if isinstance(error, Unavailable) else ""
            fail(f"Error: {where}{error.strerror or error}. Earlier files are unchanged.{advice}")
        except InputError as error:
            fail(f"Error: {error}")
        except KeyboardInterrupt:
            fail("Interrupted. Earlier files are unchanged.", 130)
        except Exception as error:
            if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
                raise
            fail("Error: out of memory. Use a smaller model, search, k or --micro_batch_size.")

    def _parse_for_absl(self, argv: list[str]) -> Flags:
        flags.FLAGS.mark_as_parsed()
        return self.parse(argv[1:])

    def _run(self, values: Flags) -> None:
        if not flags.FLAGS["verbosity"].present:  # or else Orbax would narrate every save
            absl_logging.set_verbosity(absl_logging.WARNING)
            absl_logging.get_absl_logger().setLevel("ERROR")
        skip_gpu_tuning()
        use_compilation_cache()
        with _showing_messages():
            for name in values.plugin.split(",") if values.plugin else ():
                _import_file(Path(name).expanduser())
            self.run(values)


def _import_file(path: Path) -> None:
    """Runs a user's file as a module. Its own errors keep their traceback."""
    spec = importlib.util.spec_from_file_location(f"qinco2_plugin_{path.stem}", path)
    if spec is None or spec.loader is None or not path.is_file():
        raise InputError(f"--plugin takes a Python file, and {path} is not one.")
    sys.path.append(str(path.resolve().parent))  # so that it can import the files beside it
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)


@contextlib.contextmanager
def _showing_messages() -> Iterator[None]:
    """Shows the library's messages as plain lines on standard error, above any bar."""
    logger = logging.getLogger("qinco2_jax")
    handlers, level, propagate = logger.handlers, logger.level, logger.propagate
    logger.handlers, logger.propagate = [logging.StreamHandler()], False  # absl would repeat them
    logger.setLevel(logging.INFO)
    try:
        with logging_redirect_tqdm([logger]):
            yield
    finally:
        logger.handlers, logger.propagate = handlers, propagate
        logger.setLevel(level)


@functools.cache
def _define_jax_flags() -> None:
    """Adds JAX's flags to absl's own. Not every command needs JAX, which is slow to import."""
    importlib.import_module("jax").config.config_with_absl()


def _show_warning(message: object, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
