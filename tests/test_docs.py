"""The manual's Python runs, its commands parse, and its links lead somewhere."""

import importlib
import operator
import re
import shlex

import numpy as np
import pytest

import make_data
import qinco2_jax as qj
from docs import reference
from qinco2_jax.cli.main import COMMANDS
from qinco2_jax.training import run
from tests import support

PAGES = sorted([*support.ROOT.glob("*.md"), *support.ROOT.glob("docs/*.md")])


def pages_with(pattern):
    pages = [page for page in PAGES if re.search(pattern, page.read_text(), re.M)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


@pages_with("^```python")
def test_python_examples(page, model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("vectors.npy", support.clustered(600))
    np.save("queries.npy", support.clustered(20, seed=1))
    qj.save(model, "runs/mine")
    ids = np.arange(600)[::-1] * 3
    table = tmp_path / "data/glosses/base.parquet"
    make_data.write_table(table, ids, ids.astype(str), support.clustered(600))
    np.save(table.with_name("query.npy"), support.clustered(20, seed=1))
    train = run.train_and_report

    def at_once(vectors, config, train_config, *rest, **options):
        """The examples train for minutes. Here they get a tiny network, and stop at the start."""
        kept = ("num_lists", "has_network")
        config = config and support.tiny_config(**{name: getattr(config, name) for name in kept})
        return train(vectors, config, qj.TrainConfig(max_samples=0), *rest, **options)

    monkeypatch.setattr(run, "train_and_report", at_once)
    exec("\n".join(blocks(page, "python")), {})


COMMAND = r"(?:^qinco2 (\w+)|experiments/(\w+)\.py|experiments/studies/(\w+)\.py)( --.*)"


@pages_with(COMMAND)
def test_commands_parse(page, monkeypatch):
    monkeypatch.chdir(support.ROOT)
    text = "".join(blocks(page, "bash")).replace("\\\n", "")
    found = re.findall(COMMAND, text, re.M)
    assert found
    for installed, script, study, flags in found:
        is_command = (installed or script) in COMMANDS
        folder = "qinco2_jax.cli" if is_command or installed else "experiments"
        module = importlib.import_module(study or f"{folder}.{installed or script}")
        module.COMMAND.parse([flag for flag in shlex.split(flags, comments=True) if flag[0] != "$"])


def test_each_study_has_its_command_in_the_manual():
    commands = "".join(block for page in PAGES for block in blocks(page, "bash"))
    scripts = {file.name for file in support.ROOT.glob("experiments/studies/*.py")}
    assert scripts == set(re.findall(r"experiments/studies/(\w+\.py)", commands))


@pages_with(r"\]\((?!http)")
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_reference_is_that_of_the_code():
    text = reference.PAGE.read_text()
    assert text == reference.page(), "Run docs/reference.py."
    assert sorted(re.findall(r"^### `(\w+)`", text, re.M)) == qj.__all__ == dir(qj)
    assert "train(vectors, config=None, train_config=None, workdir=None, *, metric=None" in text
    assert "ModelConfig.preset(name, **overrides)" in text


def test_the_papers_page_names_what_the_code_has():
    rows = re.findall(r"\| `(\S+)\.py` \| (.*) \|", (support.ROOT / "docs/paper.md").read_text())
    assert len(rows) > 20
    for path, names in rows:
        module = importlib.import_module("qinco2_jax." + path.replace("/", "."))
        for name in re.findall(r"`(.*?)`", names):
            assert operator.attrgetter(name)(module).__module__ == module.__name__
