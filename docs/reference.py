"""Writes api.md from the package's signatures and docstrings: `launch/run.sh docs/reference.py`."""

import dataclasses
import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

import qinco2_jax as qj

PAGE = Path(__file__).with_name("api.md")

_GROUPS = {
    "Training": "train ModelConfig TrainConfig Model save load",
    "Coding": "encode decode encode_dataset decode_dataset distinct_codes pack_codes unpack_codes "
    "evaluate export",
    "In your own program": "init loss Quantizer register_network DeviceIndex",
    "Files": "open_vectors open_codes Vectors",
    "Search": "Index exact_neighbors Filter OperatingPoint AdditiveDecoder PairwiseDecoder",
    "Errors": "InputError",
}
_PROMISED_MEMBERS = {  # of the classes that have others too
    "ModelConfig": "preset code_width code_dtype",
    "Quantizer": "__call__ decode to_model from_model",
    "Vectors": "",
    "Filter": "",
    "AdditiveDecoder": "fit decode",
    "PairwiseDecoder": "fit decode",
}
_BUILT_BY_CALLERS = ("ModelConfig", "TrainConfig", "Quantizer")
_FLAX_FIELDS = ("parent", "name")  # every Flax module has them
_INTRODUCTION = """\
# API

Everything that `import qinco2_jax as qj` offers. The sub-packages are not public.
[How it works](how-it-works.md) defines the terms. [Settings](settings.md) helps to choose values.
`reference.py` writes this page from the code, and a test keeps the two equal.

The fields of `ModelConfig` and `TrainConfig`, and the options of `encode`, are also the commands'
flags, with the same defaults. Codes have shape `(..., num_steps)`, in the smallest unsigned type
that holds them. Those of a model with lists are int32, and begin with the list number.
"""


def signature(function: Any) -> str:
    """With its defaults, and without types."""
    parameters = inspect.signature(function).parameters.values()
    hidden = _FLAX_FIELDS if function is qj.Quantizer else ("self",)
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name not in hidden]
    return str(inspect.Signature(bare))


def prose(thing: Any) -> str:
    """A docstring as Markdown, with a table for its arguments or attributes."""
    paragraphs = []
    for paragraph in (inspect.getdoc(thing) or "").split("\n\n"):
        title, _, body = paragraph.partition(":\n")
        if title in ("Args", "Attributes"):
            entries = re.sub(r"\n +", " ", textwrap.dedent(body)).splitlines()
            rows = ["| `{}` | {} |".format(*entry.split(": ", 1)) for entry in entries]
            paragraph = "\n".join(["| Name | Meaning |", "| --- | --- |", *rows])
        elif title == "Returns":
            paragraph = f"Returns: {textwrap.dedent(body)}"
        paragraphs.append(paragraph)
    return "\n\n".join(paragraphs)


def entry(name: str, thing: Any, level: int) -> str:
    """A heading, the call if there is one, and the docstring."""
    parts = [f"{'#' * level} `{name}`"]
    if inspect.isroutine(thing) or name in _BUILT_BY_CALLERS:
        call = textwrap.fill(name + signature(thing), 96, subsequent_indent="    ")
        parts.append(f"```text\n{call}\n```")
    return "\n\n".join([*parts, prose(thing)]) + "\n"


def page() -> str:
    """The whole text."""
    parts = [_INTRODUCTION]
    for group, names in _GROUPS.items():
        parts.append(f"## {group}\n")
        for name in names.split():
            thing = getattr(qj, name)
            parts.append(entry(name, thing, 3))
            if inspect.isclass(thing):
                parts += [entry(f"{name}.{m}", getattr(thing, m), 4) for m in _members(thing)]
    return "\n".join(parts)


def _members(kind: type) -> list[str]:
    if kind.__name__ in _PROMISED_MEMBERS:
        return _PROMISED_MEMBERS[kind.__name__].split()
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    return [name for name in vars(kind) if name[0] != "_" and name not in fields]


if __name__ == "__main__":
    PAGE.write_text(page())
