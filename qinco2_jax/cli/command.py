"""What every command shares: its absl flags, its help, and its way of failing."""

import dataclasses
import decimal
import difflib
import inspect
import os
import re
import signal
import sys
import textwrap
import typing
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

from absl import flags

from qinco2_jax.cli import flagfile
from qinco2_jax.cli.flagfile import Setting
from qinco2_jax.errors import InputError

Flags = flags.FlagValues


class _Count(flags.IntegerParser):
    """Also reads 2e6 and 2_000_000."""

    def convert(self, argument: Any) -> int:
        text = str(argument).strip()
        if re.fullmatch(r"[+-]?\d[\d_]*|\d+(\.\d+)?[eE]\+?\d{1,2}", text):
            number = decimal.Decimal(text)
            if number == int(number):
                return int(number)
        raise ValueError("expected a whole number")


_PARSERS: dict[type, Any] = {int: _Count, float: flags.FloatParser, str: flags.ArgumentParser}
_EXPECTED = {"int": "a whole number", "float": "a number", "bool": "true or false"}


def define(values: Flags, name: str, kind: type, default: Any, description: str) -> None:
    """Adds a flag of type str, int, float or bool."""
    if kind is bool:
        flags.DEFINE_boolean(name, default, description, flag_values=values)
    else:
        parser = _PARSERS[kind]()
        flags.DEFINE(parser, name, default, description, values, flags.ArgumentSerializer())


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


def require(values: Flags, *names: str) -> None:
    """Refuses to go on without these flags."""
    if missing := [f"--{name}" for name in names if not values[name].value]:
        raise InputError(f"Give {' and '.join(missing)}. See --help for an example.")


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
        positional: The flag that a bare argument sets.
    """

    description: str | None
    define_flags: Callable[[Flags], None]
    run: Callable[[Flags], None]
    positional: str | None = None

    def parse(self, arguments: Sequence[str]) -> Flags:
        """The flags' values. A later flag overrides an earlier one, in a flagfile or not."""
        values = Flags()
        self.define_flags(values)
        for setting in flagfile.expand(list(self._split(values, arguments))):
            _assign(values, setting)
        values.mark_as_parsed()
        return values

    def help(self) -> str:
        """The description and the flags."""
        values, lines = Flags(), [(self.description or "").strip(), "", "Flags:"]
        self.define_flags(values)
        define(values, "flagfile", str, None, "A file of flags, one a line. Later flags win.")
        for flag in map(values.__getitem__, values):
            default = "" if flag.default in (None, False) else f" Default: {flag.default}."
            text, start = flag.help + default, f"  --{flag.name} ".ljust(24)
            lines += textwrap.wrap(text, 100, initial_indent=start, subsequent_indent=" " * 24)
        return "\n".join(lines)

    def main(self, arguments: Sequence[str] | None = None) -> None:
        """Runs as a program: a user's mistake ends it with one line and exit status 1."""
        arguments = sys.argv[1:] if arguments is None else arguments
        if {"--help", "-h", "--helpfull", "--helpshort"} & set(arguments):
            print(self.help())
            return
        try:
            with warnings.catch_warnings():
                warnings.showwarning = _show_warning
                self.run(self.parse(arguments))
            sys.stdout.flush()
        except InputError as error:
            fail(f"Error: {error}")
        except BrokenPipeError:  # a reader such as `head` has had enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # for the flush at exit
            raise SystemExit(128 + signal.SIGPIPE) from None
        except OSError as error:
            where = f"{error.filename}: " if error.filename else ""
            fail(f"Error: {where}{error.strerror or error}. Earlier files are unchanged.")
        except KeyboardInterrupt:
            fail("Interrupted. Earlier files are unchanged.", 130)
        except (MemoryError, RuntimeError) as error:
            if isinstance(error, RuntimeError) and "RESOURCE_EXHAUSTED" not in str(error):
                raise
            fail("Error: out of memory. Use a smaller model, search, k or --micro_batch_size.")

    def _split(self, values: Flags, arguments: Sequence[str]) -> Iterator[Setting]:
        remaining = iter(arguments)
        for argument in remaining:
            if not argument.startswith("-"):
                if self.positional is None:
                    raise InputError(
                        f"Unexpected {argument!r}. Write --name=value, and quote a glob."
                    )
                yield Setting(self.positional, argument)
                continue
            name, equals, value = argument.lstrip("-").partition("=")
            takes_value = name == "flagfile" or (name in values and not values[name].boolean)
            following = next(remaining, None) if takes_value and not equals else None
            is_value = following is not None and not following.startswith("--")
            yield Setting(name, value if equals else following if is_value else None)


def fail(message: str, status: int = 1) -> NoReturn:
    """Ends the program with a message."""
    print(message, file=sys.stderr, flush=True)
    raise SystemExit(status)


def _show_warning(message: object, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def _assign(values: Flags, setting: Setting) -> None:
    name, value, origin = setting
    negated = name.removeprefix("no")
    if value is None and name not in values and negated in values and values[negated].boolean:
        name, value = negated, "false"
    if name not in values:
        near = difflib.get_close_matches(name.lower(), list(values), 1)
        hint = f"Did you mean --{near[0]}?" if near else "See --help."
        raise InputError(f"{origin}--{name} is not a flag of this command. {hint}")
    flag = values[name]
    if value is None and not flag.boolean:
        raise InputError(f"{origin}--{name} needs a value, as in --{name}=VALUE.")
    if value in ("None", "none") and flag.default is None:
        flag.value, flag.present = None, 1
        return
    try:
        flag.parse("true" if value is None else value)
    except flags.Error:
        kind = _EXPECTED[flag.flag_type()]
        raise InputError(f"{origin}--{name} takes {kind}, not {value!r}.") from None
