import pytest
from hypothesis import given
from hypothesis import strategies as st

import qinco2_jax as qj
from qinco2_jax.cli import command, flagfile, main, options, train
from tests import support

CLEAN = "# A run\n--preset=M\n--train_data=my data/é.npy\n--max_samples=2000000\n--profile\n"
FLAGFILES = sorted((support.ROOT / "experiments/configs").rglob("*.flags"))


def parse(path, content, *later):
    path.write_bytes(content)
    values = train.COMMAND.parse(["--workdir=w", f"--flagfile={path}", *later])
    return {
        name: values[name].value
        for name in values
        if values[name].value != "w" and values[name].present
    }


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(e)
            for e in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")
        ),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace("\n", " \t# why\n\n  ").encode(),
        CLEAN.replace("=", " = ").encode(),
        CLEAN.replace("=", "\u00a0").encode(),
        CLEAN.replace("=my data/é.npy", '="my data/é.npy" # quoted').replace("=M", "='M'").encode(),
        CLEAN.replace("2000000", "2e6").rstrip().encode(),
        "# é\n".encode("latin-1") + CLEAN.encode(),
    ],
)
def test_a_flagfile_as_editors_save_it(tmp_path, content):
    expected = {
        "preset": "M",
        "train_data": "my data/é.npy",
        "max_samples": 2_000_000,
        "profile": True,
    }
    assert parse(tmp_path / "a.flags", content) == expected


@pytest.mark.parametrize(
    "line",
    [
        b"seed=1",
        "\u2014seed=1".encode(),
        b"--sed=1",
        b"--seed=1.5",
        b"--seed=1,000",
        b"--seed",
        b"--workdir # none",
        b"--workdir=a --seed=1",
        b"--workdir=a \\",
        b'--workdir="a',
        b'--workdir="a" --seed=1',
        b"--workdir= --seed=1",
        b"--workdir=caf\xe9",
        b"--profile=maybe",
        b"--learning_rate=0,003",
        b"--flagfile=a.flags",
        b"--flagfile=missing.flags",
    ],
)
def test_a_doubtful_line_is_refused_with_its_number(tmp_path, line):
    with pytest.raises(qj.InputError, match=r"a\.flags, line 2: "):
        parse(tmp_path / "a.flags", b"--preset=S\n" + line)


@given(st.binary(max_size=12), st.integers(0, len(CLEAN)))
def test_any_bytes_are_read_or_refused(tmp_path, junk, place):
    try:
        assert parse(tmp_path / "a.flags", CLEAN.encode()[:place] + junk, "--seed=3")["seed"] == 3
    except qj.InputError as error:
        assert "a.flags" in str(error)


@given(st.text("a #'\"=-\\/é\u201c\u2028", min_size=1))
def test_a_recorded_value_reads_back(tmp_path, value):
    assert parse(tmp_path / "a.flags", flagfile.format_line("workdir", value).encode()) == {
        "workdir": value
    }


@pytest.mark.parametrize(
    ("written", "value"),
    [
        (r"C:\runs\new", r"C:\runs\new"),
        ('"\\\\host\\my runs\\" // it\'s there', "\\\\host\\my runs\\"),
        ("run#1 # the first", "run#1"),
        ("'run #1'# the first", "run #1"),
        ("\u201crun\u201d", "run"),
        ("Bob's  run", "Bob's  run"),
        ("\u201cBob's run\u201d", "Bob's run"),
        ('"Bob\'s run"', "Bob's run"),  # these two are as earlier releases wrote flags.txt
        ("'a \"b\"'", 'a "b"'),
        ("'Bob'\"'\"'s \"b\"'", 'Bob\'s "b"'),
    ],
)
def test_a_value_keeps_its_backslashes_quotes_and_hashes(tmp_path, written, value):
    for line in (f"--workdir={written}", f"--workdir {written}"):
        assert parse(tmp_path / "a.flags", line.encode()) == {"workdir": value}


def test_an_empty_flagfile_is_refused(tmp_path):
    with pytest.raises(qj.InputError, match="is empty"):
        parse(tmp_path / "a.flags", b"\n")


def test_later_flags_win_and_includes_are_relative(tmp_path):
    (tmp_path / "base.flags").write_text("--seed=1\n--num_steps=4\n--profile\n--embed_dim=64\n")
    later = ["--num_steps", "16", "--noprofile", "--embed_dim=None"]
    found = parse(tmp_path / "a.flags", b"--flagfile=base.flags\n--seed=2\n", *later)
    assert found == {"seed": 2, "num_steps": 16, "profile": False, "embed_dim": None}


@pytest.mark.parametrize("path", FLAGFILES, ids=lambda path: path.stem)
def test_every_flagfile_parses(path, tmp_path):
    values = train.COMMAND.parse([f"--flagfile={path}", "--workdir=w"])
    configs = options.training_configs(values)
    (tmp_path / "again").write_text(command.as_flagfile(values))
    assert (
        options.training_configs(train.COMMAND.parse([f"--flagfile={tmp_path}/again"])) == configs
    )
    if path.parent.name != "shared":
        assert f"--flagfile={path.relative_to(support.ROOT)}" in path.read_text()


@pytest.mark.parametrize("name", main.COMMANDS)
def test_help_has_an_example_and_the_commands_own_flags(cli, name):
    text = cli(name, "--help").out
    assert f"qinco2 {name}" in text and "--flagfile" in text and "logtostderr" not in text
    assert "Unknown command line flag" in cli.error(name, "--nonsense")
    assert cli("help", name).out == text
    assert "stray" in cli.error(name, "stray")


def test_info_knows_every_folder_that_load_does(cli, model, tmp_path):
    qj.save(model, tmp_path / "mine.safetensors")
    assert "kind: model" in cli("info", tmp_path).out


def test_info_describes_everything_that_it_is_given(cli, model_path, tmp_path):
    vectors = support.write_npy(tmp_path / "x.npy", support.clustered(5))
    expected = "\n".join(f"path: {p}\n{cli('info', p).out}" for p in (vectors, model_path))
    assert "kind: vectors" in expected and "kind: model" in expected
    assert cli("info", vectors, model_path).out == expected
    assert cli("info", model_path, path=vectors).out == expected
