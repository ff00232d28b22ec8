import random

import pytest
import yaml

from robustctl.reader.loader import YamlError, load
from robustctl.reader.text import decode


def test_scalars_follow_yaml_1_2():
    text = "[1e-3, -.5, 1E3, 010, on, no, True, ~, '12', 1:30, 2024-01-01, -.inf]"
    expected = [0.001, -0.5, 1000, 10, "on", "no", True, None, "12", "1:30", "2024-01-01"]
    assert load(text).plain() == [*expected, float("-inf")]


def test_pyyaml_itself_is_left_alone():
    load("a: 1e-3")
    assert yaml.safe_load("a: 1e-3") == {"a": "1e-3"}


def test_merges_yield_to_written_keys_and_aliases_are_copies():
    data = load("a: &a {x: [1], y: 2}\nb: {y: 3, <<: *a}").plain()
    assert data["b"] == {"x": [1], "y": 3}
    assert data["b"]["x"] is not data["a"]["x"]


ALIAS_BOMB = "a0: &a0 [1]\n" + "".join(
    f"a{i + 1}: &a{i + 1} [{', '.join([f'*a{i}'] * 10)}]\n" for i in range(12)
)


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("a: 1\nb: 2\na: 3", 3, "already given on line 1"),
        ("a:\n\tb: 1", 2, "not tabs"),
        ("a: [1, 2\nb: 3", 2, "from line 1"),
        ("require:\n  x: >= 1", 2, "in quotes"),
        ("a: !!python/object/apply:print [1]", 1, "tags"),
        ("a: &a [*a]", 1, "no anchor"),
        ("a: 1\n---\nb: 2", 3, "second document"),
        ("a: 1\nb: \x01", 2, "control character"),
        ("[" * 1000, 1, "limit"),
        (ALIAS_BOMB, 7, "limit"),
    ],
)
def test_faults_have_a_line(text, line, cause):
    with pytest.raises(YamlError, match=cause) as caught:
        load(text)
    assert caught.value.line == line


def test_any_text_gives_data_or_a_clean_error():
    rng = random.Random(0)
    pieces = [*"[]{},:-?#|>'\"\n\t 1a", ": ", "&a ", "*a", "<<: ", "---\n", "\n  "]
    refused = 0
    for _ in range(5000):
        try:
            load("".join(rng.choices(pieces, k=rng.randint(0, 12)))).plain()
        except YamlError as error:
            assert error.line >= 1
            refused += 1
    assert 0 < refused < 5000


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(encoding):
    assert decode("title: 20 \u00b0C\r\nk: 1\r".encode(encoding)) == "title: 20 \u00b0C\nk: 1\n"


@pytest.mark.parametrize("odd", ["1.5", "7", "-.5e3", "1e5", "1.2.3", "e", "-", "010", "1" * 20])
def test_a_long_row_reads_as_its_entries_do(odd):
    for filler in ("0.25", "3"):
        words = [filler] * 40 + [odd, "2."]
        row, due = f"[{', '.join(words)}]", [load(f"[{word}]").plain()[0] for word in words]
        data = load(f"a: &a [{row}] # {row}\nb: '{row}'\nc: x {row}\nd: *a\ne: |\n {row}").plain()
        assert repr(data["a"]) == repr(data["d"]) == repr([due])
        assert [data["b"], data["c"], data["e"]] == [row, f"x {row}", row]
