"""Vectors and ids in text files, as people save them."""

import gzip
import io
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import qinco2_jax as qj
from qinco2_jax.storage import buckets
from qinco2_jax.storage.foreign.formats import lines
from qinco2_jax.storage.foreign.ids import read_ids
from tests import support

X = support.clustered(50)
BYTES = (X * 1000 % 256).astype(np.uint8)
IDS = np.arange(50) ** 2 + 7
TEXT = ['Café, "quoted";\nand 2.5 more', "#1\tx"] * 25
WORDS = ["the", ",", '"', "#", "1999", ". . .", "a\u00a0b", "[1", *(f"w{n}" for n in range(42))]
WIDE = pd.DataFrame(X)
NAMED = WIDE.add_prefix("d")
LISTS = pd.DataFrame({"id": IDS, "text": TEXT, "embedding": X.tolist()})


@pytest.fixture(autouse=True)
def several_blocks(monkeypatch):
    monkeypatch.setattr(lines, "_BLOCK_CHARACTERS", 2000)


def labelled(labels, separator=" ", end="\n"):
    rows = zip(labels, X, strict=True)
    return "".join(separator.join(map(str, [label, *row])) + end for label, row in rows)


def cells(spell):
    return LISTS.assign(embedding=[spell(row) for row in X]).to_csv()


def saved(rows, **options):
    file = io.StringIO()
    np.savetxt(file, rows, **options)
    return file.getvalue()


def objects(make):
    return "".join(json.dumps(make(row)) + "\n" for row in X.tolist())


def printed(row):
    return np.array2string(row, floatmode="unique")


def write(folder, name, content):
    (folder / name.partition(":")[0]).write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return f"{folder}/{name}"


READ = {
    "lists.csv": LISTS.to_csv(),
    "only lists.csv": LISTS[["embedding"]].to_csv(index=False),
    "bare lists.csv": LISTS.to_csv(header=False),
    "lists.tsv": LISTS.to_csv(sep="\t"),
    "arrays.csv": cells(printed),
    "only arrays.csv": pd.DataFrame({"e": map(printed, X)}).to_csv(index=False),
    "last word.csv": WIDE.assign(kind="setosa").to_csv(header=False, index=False),
    "numbered text.tsv": NAMED.assign(text=[f"item {n}" for n in IDS]).to_csv(sep="\t"),
    "hash and word.csv": labelled(["#a"] * 50, ",", ",word\n"),
    "row by row.csv": "".join(NAMED[n : n + 1].to_csv() for n in range(50)),
    "scalars.csv": cells(list),
    "postgres.csv": cells(lambda row: "{" + ",".join(map(str, row)) + "}"),
    "unquoted.csv": "".join(f"{n},{row}\n" for n, row in enumerate(X.tolist())),
    "printed.txt": "".join(f"{row}\n" for row in X.tolist()),
    "joined.tsv": "".join(f"w\t{','.join(map(str, row))}\n" for row in X),
    "wide.csv": WIDE.to_csv(),
    "no index.csv": WIDE.to_csv(index=False),
    "no header.csv": WIDE.to_csv(header=False),
    "filtered.csv": WIDE.set_index(IDS).to_csv(header=False),
    "neither.csv": WIDE.to_csv(header=False, index=False),
    "saved twice.csv": NAMED.reset_index(names="Unnamed: 0").to_csv(),
    "with text.csv": NAMED.assign(text=TEXT, id=IDS).to_csv(),
    "r.txt": NAMED.rename(index=str).to_csv(sep=" ", index_label=False, quoting=2),
    "german.csv": WIDE.to_csv(sep=";", decimal=","),
    "bare german.csv": WIDE.to_csv(sep=";", decimal=",", header=False, index=False),
    "spaced german.txt": saved(X).replace(".", ","),
    "quoted german.csv": WIDE.to_csv(decimal=","),
    "reversed.csv": NAMED.iloc[:, ::-1].assign(**{"": IDS}).to_csv(index=False),
    "pipes.csv": NAMED.to_csv(sep="|"),
    "polars.csv": pl.DataFrame(X).write_csv(),
    "excel.txt": NAMED.to_csv(sep="\t", lineterminator="\r\n").encode("utf-16"),
    "unmarked.csv": LISTS.to_csv().encode("utf-16-be"),
    "windows.csv": LISTS.to_csv().encode("cp1252"),
    "sheet.csv": "sep=,\r" + NAMED.to_csv(lineterminator=",\r") + ",,,\r",
    "appended.csv": b"".join(part.to_csv().encode("utf-8-sig") for part in (WIDE[:3], WIDE[3:])),
    "appended numbers.csv": WIDE[:40].to_csv(index=False) + WIDE[40:].to_csv(index=False),
    "packed.csv.gz": gzip.compress(LISTS.to_csv().encode()),
    "savetxt.txt": saved(X, header="My vectors"),
    "padded.txt": saved(X, fmt="%20.9e"),
    "savetxt.csv": saved(np.c_[IDS, X], delimiter=",", header=",".join(["id", *NAMED])),
    "savetxt names.txt": saved(np.c_[IDS, X], header=" ".join(["id", *NAMED])),
    "glove.txt": labelled(WORDS),
    "no line end.txt": labelled(WORDS).rstrip(),
    "blank lines.csv": NAMED.to_csv().replace("\n", "\n \n\n"),
    "spaced quotes.csv": LISTS.to_csv().replace(',"[', ', "['),
    "stray quotes.tsv:0..11": "".join("\t".join([*map(str, row), '"open\n']) for row in X[:-1])
    + "\t".join([*map(str, X[-1]), "last\n"]),
    "hash first.txt": labelled(["#", *WORDS[1:]]),
    "glove.tsv": labelled(WORDS, "\t"),
    "word2vec.vec": "50 12\n" + labelled(WORDS, end=" \n"),
    "node2vec.emb": "50 12\n" + labelled(IDS % 3),
    "range.csv:1..12": labelled(IDS % 3, ","),
    "lists.jsonl": LISTS.to_json(orient="records", lines=True, double_precision=15),
    "spark.json": objects(lambda row: {"vector": row, "meta": row[0] > 0 or "text"}),
    "wide.jsonl": pl.DataFrame(X).write_ndjson(),
    "bare.jsonl": objects(list),
    "strings.jsonl": objects(lambda row: {"embedding": str(row)}).encode("utf-16"),
    "decimals.jsonl": objects(lambda row: {"embedding": list(map(str, row))}),
    "zero in text.csv": NAMED.assign(text="a\0b").to_csv(),
    "bare.json": objects(list),
    "commas.jsonl": objects(lambda row: {"e": row}).replace("\n", ",\n \n"),
    "nested.jsonl": objects(lambda row: {"body": {"data": {"index": 0, "embedding": row}}}),
    "two.jsonl:b": objects(lambda row: {"a": row[::-1], "b": [row]}),
}


@pytest.mark.parametrize("name", READ)
def test_the_vectors_are_read(tmp_path, name):
    vectors = qj.open_vectors(write(tmp_path, name, READ[name]))
    assert_array_equal(vectors[:], X)
    assert_array_equal(vectors[[49, 3, 4, 3]], X[[49, 3, 4, 3]])


@pytest.mark.parametrize(
    "content", [saved(BYTES, fmt="%d"), saved(BYTES), pd.DataFrame(BYTES).to_csv()], ids=len
)
def test_whole_numbers_are_no_header_and_no_index(tmp_path, content):
    assert_array_equal(qj.open_vectors(write(tmp_path, "a.csv", content)), BYTES)


def with_line(text, number, line):
    rows = text.splitlines()
    return "\n".join([*rows[: number - 1], line, *rows[number:]])


PAIRS = "".join(f"{a},{b}\n" for a, b in X[:, :2])
REFUSED = {
    "first cell.csv": (with_line(PAIRS, 1, "n/a,0.5"), "line 1: invalid value 'n/a'"),
    "late cell.csv": (with_line(PAIRS, 45, "0.5,"), "line 45: invalid value ''"),
    "empty row.csv": (with_line(PAIRS, 9, ","), "line 9: invalid value ''"),
    "long row.csv": (with_line(PAIRS, 40, "1,2,3"), "line 40: Expected 2 columns, got 3"),
    "long row.txt": (with_line(READ["glove.txt"], 40, "w" + " 1.5" * 13), "line 40: .* got 14"),
    "below breaks.csv": (LISTS.to_csv() + "50,7,x,[1.5]\n", "line 77: it has 1 values"),
    "late header.csv": (WIDE[:40].to_csv(header=False) + WIDE[40:].to_csv(), "a second header"),
    "tensors.csv": (cells(lambda row: f"tensor({row.tolist()})"), "line 2: printing.*tolist"),
    "answers.jsonl": (objects(lambda row: {"data": [{"embedding": row}]}), "list of objects"),
    "title.csv": ("My vectors\n" + NAMED.to_csv(), "1 name.*Remove any title"),
    "total.csv": (
        NAMED.assign(id="a").set_index("id").to_csv() + "Total" + ",1" * 12 + "\n",
        "totals",
    ),
    "labels.csv": (labelled(IDS % 3, ","), "ids or labels.*labels.csv:1..12"),
    "float ids.txt": (saved(np.c_[IDS, X]), "ids or labels.*ids.txt:1..12"),
    "last label.txt": (saved(np.c_[X, IDS % 2]), "column 12.*label.txt:0..11"),
    "one label.csv": (labelled([0] * 50, ","), "ids or labels"),
    "padded title.csv": ("Title" + "," * 12 + "\n" + NAMED.to_csv(), "Remove any title"),
    "tags.csv": (NAMED.assign(tags="[1.5, 2]").to_csv(), r"tags.csv:tags or tags.csv:d0..d11"),
    "accounts.csv": ("d0,d1\n(1.5),2.5\n(2.5),1.5\n", "no one clear column"),
    "one row.csv": (WIDE[:1].to_csv(header=False), "ids or labels"),
    "counting.csv": (pd.DataFrame(BYTES).to_csv(header=False), "ids or labels"),
    "bytes.csv": (pd.DataFrame(BYTES).to_csv(index=False), "a header or a vector"),
    "empty dimension.csv": (NAMED.assign(d11=None).to_csv(), "no numbers in 'd11'"),
    "thousands.csv": ("d0;d1\n1,234;5\n2,500;6\n", "line 2: .*'1,234'.*thousands"),
    "two marks.csv": ("a;b\n1,5;5.5\n", "one decimal mark"),
    "commas.csv": ("0,5,-0,25\n1,5,2,75\n", "both between values and as decimal marks"),
    "list commas.csv": ('id,embedding\n1,"[0,5, 1,25]"\n', "no one clear column"),
    "shortened.csv": (cells(lambda row: np.tile(row, 100)), "line 2: printing.*tolist"),
    "ragged.csv": ('e\n"[1.5, 2]"\n"[1.5]"\n', "line 3: it has 1 values.* 2"),
    "cut.csv": (LISTS.to_csv()[:-20], "never closed"),
    "header.csv": ("id,embedding\n", "0 vectors"),
    "prose.txt": ("Some notes\nand more\nof them\n", "no one clear column|no numbers"),
    "cut.jsonl": (objects(lambda row: {"e": row})[:-20], "line 50"),
    "missing.jsonl": (
        with_line(objects(lambda row: {"e": row}), 41, "{}"),
        "line 41: it has a null",
    ),
    "two.jsonl": (READ["two.jsonl:b"], "It has: a, b"),
    "array.json": (LISTS.to_json(orient="records"), "Write a line for each"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_doubt_is_an_error_that_names_the_cause(tmp_path, name):
    content, message = REFUSED[name]
    with pytest.raises(qj.InputError, match=f"{name}.*({message})"):
        qj.open_vectors(write(tmp_path, name, content))


def test_text_is_read_from_a_bucket(s3, tmp_path):
    for name in ("packed.csv.gz", "excel.txt", "lists.jsonl"):
        buckets.upload(
            Path(write(tmp_path, name, READ[name])), buckets.locate(f"s3://bucket/{name}")
        )
        assert_array_equal(qj.open_vectors(f"s3://bucket/{name}"), X)


def test_text_is_opened_again_by_a_copy(tmp_path):
    vectors = qj.open_vectors(write(tmp_path, "a.vec", READ["word2vec.vec"]))
    assert_array_equal(pickle.loads(pickle.dumps(vectors)), X)


@pytest.mark.parametrize("index", [True, False])
def test_shards_with_a_header_only_count_as_no_rows(tmp_path, index):
    for number, part in enumerate([WIDE[:0], WIDE[:20], WIDE[20:]]):
        part.to_csv(tmp_path / f"part{number}.csv", index=index)
    assert_array_equal(qj.open_vectors(tmp_path / "*.csv"), X)


def test_ground_truth_stays_integer(tmp_path):
    truth = np.c_[IDS % 7, IDS + 2**30]
    vectors = qj.open_vectors(write(tmp_path, "a.txt", saved(truth)), role="neighbors")
    assert vectors.dtype == np.int64 and (vectors[:] == truth).all()


ID_FILES = {
    "plain.txt": saved(IDS, fmt="%d"),
    "one line.txt": " ".join(map(str, IDS)),
    "savetxt.txt": saved(IDS),
    "comment.txt": saved(IDS, header="id"),
    "powershell.txt": saved(IDS, fmt="%d").encode("utf-16"),
    "header.csv": LISTS[["id"]].to_csv(index=False),
    "floats.csv": LISTS[["id"]].astype(float).to_csv(index=False),
    "series.csv": pd.Series(IDS).to_csv(),
    "indexed.csv": LISTS["id"].to_csv(),
    "lists.csv:id": READ["lists.csv"],
    "capitals.csv:ID": READ["with text.csv"],
    "index.csv:index": WIDE.set_index(IDS).to_csv(),
    "position.csv:0": READ["filtered.csv"],
    "lists.jsonl:id": READ["lists.jsonl"],
    "strings.jsonl:id": LISTS.astype(str).to_json(orient="records", lines=True),
}


@pytest.mark.parametrize("name", ID_FILES)
def test_the_ids_are_read(tmp_path, name):
    ids, _ = read_ids(write(tmp_path, name, ID_FILES[name]))
    assert ids.dtype == np.int64 and ids.tolist() == IDS.tolist()


@pytest.mark.parametrize(
    ("name", "text"), [("a.csv", "id\n{}\n2.0\n"), ("a.jsonl", '{{"id": {}}}\n{{"id": 2}}\n')]
)
def test_large_ids_are_exact(tmp_path, name, text):
    assert read_ids(write(tmp_path, name, text.format(2**63 - 1)))[0].tolist() == [2**63 - 1, 2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1\n2.5\n", "line 2: '2.5' is not"),
        (saved([1, 2**53 + 1]), "line 2: .* may have been rounded"),
        ("id\n1.23457E+11\n", "may have been rounded"),
        (f"1\n{2**63}\n", "64-bit"),
        ("id\ndoc1\ndoc2\n", "column of integers"),
        ("a,b\n1,2\n", "a.csv:NAME"),
    ],
)
def test_ids_that_are_not_exact_integers_are_refused(tmp_path, content, message):
    with pytest.raises(qj.InputError, match=message):
        read_ids(write(tmp_path, "a.csv", content))


def test_a_command_takes_vectors_and_ids_from_one_csv(cli, model, model_path, tmp_path):
    path = write(tmp_path, "a.csv", READ["lists.csv"])
    cli("build_index", model=model_path, database=path, ids=f"{path}:id", output=tmp_path / "i")
    expected = qj.Index.from_model(model, X)
    expected.add(X, IDS)
    assert_array_equal(qj.Index.load(tmp_path / "i").reconstruct(IDS), expected.reconstruct(IDS))


def test_a_folder_stands_for_its_text_files_only_if_it_has_no_others(tmp_path):
    WIDE[:20].to_csv(tmp_path / "part1.csv")
    WIDE[20:].to_csv(tmp_path / "part2.csv.gz")
    assert_array_equal(qj.open_vectors(tmp_path), X)
    np.save(tmp_path / "x.npy", -X)
    assert_array_equal(qj.open_vectors(tmp_path), -X)


@pytest.mark.parametrize("value", ["NaN", "-Infinity", "1e999", '"\\ud800"', '"a\tb"'])
def test_a_field_that_is_not_read_cannot_refuse_a_file(value, tmp_path):
    rows = np.arange(240).reshape(40, 6) + 0.5
    lines = [
        f'{{"data": {{"embedding": {row}, "price": {value if n % 32 == 3 else 1}}}}}\n'
        for n, row in enumerate(rows.tolist())
    ]
    (path := tmp_path / "a.jsonl").write_text("".join(lines))
    np.testing.assert_array_equal(qj.open_vectors(path).read(), rows)


@pytest.mark.parametrize("form", ["data", "matrix", "pretty", "columns", "split", "index", "table"])
def test_one_json_object_of_many_vectors_gets_a_remedy_that_works(form, tmp_path):
    rows = (np.arange(240).reshape(40, 6) + 0.5).tolist()
    frame, path = pd.DataFrame({"id": range(40), "embedding": rows}), tmp_path / "a.json"
    answer = {"data": [{"embedding": row} for row in rows]}
    own = {"data": json.dumps(answer), "pretty": json.dumps(answer, indent=1)}
    own["matrix"] = json.dumps({"embeddings": rows})
    path.write_text(own.get(form) or frame.to_json(orient=form))
    with pytest.raises(qj.InputError, match="Write a line for each vector"):
        qj.open_vectors(path)
    frame.to_json(path, orient="records", lines=True)
    np.testing.assert_array_equal(qj.open_vectors(path).read(), rows)
