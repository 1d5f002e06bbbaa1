"""The journal on disk: as editors save it, its lock, its syncs and whose problem it is."""

import dataclasses
import enum
import fcntl
import gzip
import json
import os
import shutil
import stat
import types
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxglobal as jg
from jaxglobal.journal import file, format
from jaxglobal.objective.functions import parse_functions
from jaxglobal.objective.trial import Record
from jaxglobal.space.parse import parse_bounds

DATA = Path(__file__).parent / "data"
# Both were written by the first release, and are never to be written again.
HOST, COMPILED = DATA / "first-release-host.jsonl", DATA / "first-release-compiled.jsonl"
TEXT = HOST.read_text()
HEADER, *TRIALS = map(json.loads, TEXT.splitlines())
BOUNDS = {
    "rate": jg.Real(1e-4, 1, log=True),
    "kind": jg.Choice(["a", "b", None]),
    "depth": jg.Integer(1, 8),
}
CONSTRAINTS = [
    lambda x, *_: x["rate"] - 0.5,
    lambda x, *_: np.array([2 - x["depth"], x["rate"] - 0.3]),
]
ARGS = "b", np.array([0.1, 2.0])
NEW = Record(np.array([2.0, 0.0, 0.25]), [np.array([1.0])], error="é", seconds=1.5)


def loss(x, name, scale):
    """What made the first release's file, and 9 at the points that it did not try."""
    if x["rate"] not in [each["x"][2] for each in TRIALS]:
        return 9.0
    return abs(x["depth"] - 3) + 0.1 * (np.log10(x["rate"]) + 2) ** 2 + (x["kind"] == "a")


def header(bounds=BOUNDS, args=ARGS):
    with jax.enable_x64():
        space = parse_bounds(bounds)
    return format.describe(space, parse_functions(loss, CONSTRAINTS, args), 1, bounds)


def resume(bounds=BOUNDS, **options):
    options = {"args": ARGS, "constraints": CONSTRAINTS, "max_trials": 30} | options
    return jg.minimize(loss, bounds, method=jg.GlobalSearch(), jit=False, **options)


def rows(path):
    return [record.row.tolist() for record in file.read(path).records]


def respelled(**options):
    return "".join(json.dumps(each, **options) + "\n" for each in (HEADER, *TRIALS))


@pytest.fixture
def path(tmp_path):
    return str(shutil.copy(HOST, tmp_path / "run.jsonl"))


def test_a_file_of_the_first_release_is_continued(path):
    result = resume(checkpoint=path)
    assert result.x == {"depth": 3, "kind": "b", "rate": 0.008406217085273155}
    assert (result.fun, result.nfev, result.nfail) == (0.0005685069339961046, 30, 7)
    assert result.trials.x["rate"][:24].tolist() == [each["x"][2] for each in TRIALS]
    assert Path(path).read_text().startswith(TEXT) and len(rows(path)) == 30


def test_a_compiled_file_of_the_first_release_opens_whole(tmp_path):
    path, bounds = shutil.copy(COMPILED, tmp_path), [(-0.7, 2.1), (-1, 2)]
    trials = list(map(json.loads, COMPILED.read_text().splitlines()[1:]))
    for record, trial in zip(file.read(path).records, trials, strict=True):
        np.testing.assert_array_equal(record.jacobian, np.array(trial["gradients"], float))
    options = {"method": jg.GlobalSearch(), "max_trials": 24, "jit": False, "checkpoint": path}
    options |= {"args": (0.3,), "constraints": lambda x, c: x.sum() - 2}
    result = jg.maximize(lambda x, c: np.sqrt(x[0]) - (x[1] - c) ** 2, bounds, **options)
    assert (result.fun, result.nfev, result.nfail) == (1.3387359380722046, 24, 2)


SAVED = {
    "mark": ("\ufeff" + TEXT, "utf-8"),
    "two marks": ("\ufeff\ufeff" + TEXT, "utf-8"),
    **{codec: (TEXT, codec) for codec in ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")},
    "notepad": ("\ufeff" + TEXT.replace("\n", "\r\n").rstrip(), "utf-16-le"),
    "big-endian": ("\ufeff" + TEXT, "utf-16-be"),
    "cr": (TEXT.replace("\n", "\r"), "ascii"),
    "cr cr lf": (TEXT.replace("\n", "\r\r\n"), "ascii"),
    "blank lines": ("\n" + TEXT.replace("\n", " \t\n\n  "), "ascii"),
    "joined": (TEXT.replace("\n", "", 3), "ascii"),
    "end of file": (TEXT + "\x1a", "ascii"),
    "zeros": (TEXT + '{"x":[1.' + "\0" * 99, "ascii"),
    "torn, then saved": (TEXT + '{"x":[1.0,0.0,0.1],"error":"{}\r\n', "utf-16-le"),
    "spaced": (respelled(ensure_ascii=False), "utf-8"),
    "indented": (respelled(indent=2), "ascii"),
}


@pytest.mark.parametrize(("text", "codec"), SAVED.values(), ids=SAVED)
def test_a_file_that_was_saved_again_opens_whole_and_is_continued(path, text, codec):
    Path(path).write_bytes(text.encode(codec))
    with file.Journal(path, header()) as journal:
        assert [record.row.tolist() for record in journal.records] == [t["x"] for t in TRIALS]
        journal.append([NEW, NEW])
    assert rows(path) == [each["x"] for each in TRIALS] + [NEW.row.tolist()] * 2
    for line in Path(path).read_bytes().decode(codec).split()[-2:]:
        assert (json.loads(line)["error"], json.loads(line)["seconds"]) == ("é", 1.5)


@pytest.mark.parametrize("codec", ["utf-8", "utf-16"])
def test_a_file_cut_at_any_byte_keeps_its_whole_lines(codec):
    text = "".join(TEXT.splitlines(keepends=True)[:3])
    data = text.encode(codec)
    for size in range(4, len(data)):
        whole = data[:size].decode(codec, "ignore").count('"}\n')
        whole += text.startswith(data[:size].decode(codec, "ignore") + "\n")
        contents = file.parse(data[:size], "run")
        assert (contents.header is not None) + len(contents.records) == whole


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (gzip.compress(TEXT.encode()), "compressed with gzip"),
        ("{\\rtf1 " + TEXT, "rich text"),
        ("# My run\n" + TEXT, "line 1: nothing may stand before the header, which is at line 2"),
        (TEXT.split("\n", 1)[1], "header is missing, and 24 trials are intact"),
        (TEXT.replace('"high":8', '"high":9'), "header was changed, and 24 trials are intact"),
        (TEXT + "\n# Go on here\n", "line 27: '# Go on here' is not a trial"),
        (TEXT + TEXT, "line 26: .* is not a trial"),
        (TEXT.replace("0.009305", "0.009306").rstrip(), "line 25: .* checksum"),
        (respelled(sort_keys=True), "none fits its checksum, as after a tool that sorts keys"),
        (TEXT.replace('"x":[4.0', '"x":[4'), "lines 4, 6, 7, .* and 1 more: .* Undo that"),
    ],
    ids=lambda value: value[:30] if len(value) < 99 else "",
)
def test_a_refusal_names_the_cause_and_gives_up_no_good_trial(path, data, message):
    data = data.encode() if isinstance(data, str) else data
    Path(path).write_bytes(data)
    with pytest.raises(ValueError, match=message) as caught:
        file.Journal(path, header())
    assert "another path" not in str(caught.value) and Path(path).read_bytes() == data
    assert "delete" not in str(caught.value) or "line 25:" in str(caught.value)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_that_lives_on_holds_no_lock(path):
    journal, (ready, said), (waiting, release) = file.Journal(path, header()), os.pipe(), os.pipe()
    if not (child := os.fork()):
        os.write(said, b".")
        os.read(waiting, 1)
        os._exit(0)
    try:
        os.read(ready, 1)
        with pytest.raises(BlockingIOError):
            file.Journal(path, header())
        journal._file.close()  # All that a killed run does.
        file.Journal(path, header()).close()
    finally:
        os.write(release, b".")
        os.waitpid(child, 0)


@pytest.mark.parametrize("macos", [False, True])
def test_a_new_file_and_its_folder_are_synced(tmp_path, monkeypatch, macos):
    synced = []

    def note(descriptor, *command):
        synced.append((stat.S_ISDIR(os.fstat(descriptor).st_mode), *command))

    monkeypatch.setattr(os, "fsync", note)
    if macos:
        monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
        monkeypatch.setattr(fcntl, "fcntl", note)
    with file.Journal(str(tmp_path / "new"), header()):
        assert synced == [(False, *[51] * macos), (True, *[51] * macos)]


@dataclasses.dataclass
class Case:
    name: str
    scale: float


Mode = enum.Enum("Mode", "FAST EXACT")


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("a.csv", "b.csv"),
        (Path("a.csv"), Path("b.csv")),
        (b"a", b"b"),
        (None, "a"),
        (1j, 2j),
        (10**30, 10**31),
        (Mode.FAST, Mode.EXACT),
        (np.sin, np.cos),
        ({"a"}, {"b"}),
        (["ab", "c"], ["a", "bc"]),
        ((None, 1), (1, None)),
        ({"a": 1}, {"b": 1}),
        (np.zeros((2, 3)), np.zeros((3, 2))),
        (np.array(["a"]), np.array(["b"])),
        (np.array([1j]), np.array([2j])),
        (Case("a", 1.0), Case("a", 2.0)),
        (types.SimpleNamespace(name="a"), types.SimpleNamespace(name="b")),
    ],
    ids=repr,
)
def test_other_plain_values_in_args_are_another_problem(tmp_path, one, other):
    path = str(tmp_path / "new")
    for _ in range(2):
        file.Journal(path, header(args=(one,))).close()
    with pytest.raises(ValueError, match=r"another problem: .* in args"):
        file.Journal(path, header(args=(other,)))


def test_the_same_args_in_another_form_are_the_same_problem():
    one = Path("a"), np.array([0.1]), {"a": 1, "b": [2.0]}, object(), lambda: 0
    other = "a", jax.numpy.array([0.1]), {"b": (2.0,), "a": 1}, object(), lambda: 1
    assert header(args=one) == header(args=other)


@pytest.mark.parametrize(
    ("bounds", "names"),
    [
        (BOUNDS, ["rate", "kind", "depth"]),
        ({"z": [(0, 1)] * 2, "a": {"y": (0, 1), "b": (0, 1)}}, ["z[0]", "z[1]", "a.y", "a.b"]),
        (jg.Box({"z": 0, "a": 0}, {"z": 1, "a": 1}), ["z", "a"]),
        (np.array([(0, 1), (0, 2)]), ["x[0]", "x[1]"]),
    ],
)
def test_the_header_keeps_the_order_of_the_variables(bounds, names):
    made = header(bounds)
    assert [made["variables"][place]["name"] for place in made["order"]] == names


WIDER = BOUNDS | {"kind": jg.Choice(["c", None, "b", "a"]), "rate": jg.Real(1e-6, 1, log=True)}
KINDS = [["a", "b", None][int(each["x"][1])] for each in TRIALS]


def test_a_checkpoint_is_a_warm_start_in_wider_bounds(path):
    with pytest.raises(ValueError, match=r"kind=choice:a,b,None in place of .* warm_start"):
        resume(WIDER, checkpoint=path)
    result = resume(WIDER, warm_start=Path(path))
    assert result.trials.x["kind"][:24].tolist() == KINDS
    assert (result.fun, result.nfev) == (0.0005685069339961046, 30)
    with pytest.raises(ValueError, match=r"depth=1:8:int in place of depth=2:9:int.*warm_start"):
        resume(BOUNDS | {"depth": jg.Integer(2, 9)}, checkpoint=path)


def test_widening_rewrites_the_file_behind_a_link_and_keeps_it_locked(path, tmp_path):
    (link := tmp_path / "link").symlink_to(path)
    os.chmod(path, 0o640)
    with file.Journal(str(link), header(WIDER), widen=True), pytest.raises(BlockingIOError):
        file.Journal(path, header(WIDER))
    assert [WIDER["kind"].options[int(row[1])] for row in rows(path)] == KINDS
    assert link.is_symlink() and stat.S_IMODE(os.stat(path).st_mode) == 0o640
    assert sorted(os.listdir(tmp_path)) == ["link", "run.jsonl"]
