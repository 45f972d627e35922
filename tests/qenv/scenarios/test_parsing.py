import re
import subprocess
import sys
import unicodedata
from pathlib import Path

import pytest

from qenv import InputError, TooLargeError, load_scenario
from qenv.scenarios.parsing import MAX_FILE_BYTES

SAMPLES = Path(__file__).parents[2] / "samples"
POLLING = 'system = "polling"\narrival_rates = [1, 2]\nservice_rates = [9, 9]\n'
MULTICLASS = 'system = "multiclass"\n'
SAVED_FORMS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "code page": lambda text: text.encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "separate accents": lambda text: unicodedata.normalize("NFD", text).encode(),
    "code fence": lambda text: f"```toml\n{text}```\n".encode(),
    "no-break spaces": lambda text: text.replace(" [", "\xa0[").encode(),
    "numbers as text": lambda text: re.sub(r"(?<=[ \[])(\d[\d.]*)", r'"\1"', text).encode(),
    "trailing comma": lambda text: text.replace("0.25]", "0.25,]").encode(),
}


def load(tmp_path, content, name="own.toml"):
    path = tmp_path / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return load_scenario(path)


def test_the_samples_of_version_one_open():
    model = load_scenario(SAMPLES / "scenario-v1.toml")
    assert model == load_scenario(SAMPLES / "scenario-v1.json")
    assert model.class_names == ("Büro", "café")
    assert model.switch_times == (0.1, 0.25)
    assert model.cycle.mean_factor == 1
    assert model.service_shapes[0].phases == 3


@pytest.mark.parametrize("suffix", ["toml", "json"])
@pytest.mark.parametrize("form", SAVED_FORMS)
def test_a_saved_form_gives_the_clean_files_model(tmp_path, suffix, form):
    sample = SAMPLES / f"scenario-v1.{suffix}"
    content = SAVED_FORMS[form](sample.read_text("utf-8"))
    assert load(tmp_path, content, f"own.{suffix.upper()}") == load_scenario(sample)


def test_json_may_have_comments_and_any_extension(tmp_path):
    text = """// one class
    {"system": "multiclass", /* per hour */ "arrival_rates": [1], "service_rates": [2],
     "description": "a // b, ] [1,5, 2] \xa0",}"""
    model = load(tmp_path, text, "own.txt")
    assert (model.name, model.description) == ("own", "a // b, ] [1,5, 2] \xa0")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.toml", " \n", "is empty"),
        ("a.toml", POLLING + "switch_time = 0,1", "line 4: .*0,1.*decimal point"),
        ("a.toml", POLLING + "switch_time = 1 000", "line 4: .*no thousands mark"),
        ("a.toml", POLLING + 'switch_time = "0,1"', "switch_time: .*'0,1'"),
        ("a.toml", POLLING + "arrival_rates = [1, 2]", "line 4: .*twice: 'arrival_rates"),
        ("a.toml", POLLING + "switch_time = [1,", "line 4: not valid TOML"),
        ("a.toml", POLLING + "swich_time = 1", "did you mean 'switch_time'"),
        ("a.toml", POLLING + "switch_time = nan", "switch_time: should be a finite number"),
        ("a.toml", POLLING + "format_version = 3", "format_version: .*got 3"),
        ("a.toml", "system = polling", "line 1: .*needs quotes"),
        ("a.toml", "system = “polling”", "line 1: .*straight quotes"),
        ("a.toml", "# nothing", "system: is required"),
        ("a.json", '{\n"switch_time": 0,5\n}', "line 2: not valid JSON.*decimal point"),
        ("a.json", '{"system": "polling", "system": "x"}', "'system' is given twice"),
        ("a.json", '{"system": "polling"\n\n', "line 1: not valid JSON"),
        ("a.json", "[1, 2]", "should hold an object"),
        pytest.param("a.json", "[" * 100_000, "nested too deeply", id="deep"),
        pytest.param("a.toml", "a = " + "1" * 5000, "too many digits", id="long"),
        ("a.toml", b"\x89PNG\r\n\x1a\n" + bytes(range(32)), "not a text file"),
    ],
)
def test_a_wrong_file_gets_one_error_with_its_name(tmp_path, name, text, message):
    with pytest.raises(InputError, match=rf"{name}: .*{message}"):
        load(tmp_path, text, name)


@pytest.mark.parametrize(
    "rates", ["[1,5, 2,5]", "[\n1,5,\n2,5,\n]", "[1,500.5, 2]", "[2, 1.200,5]"]
)
def test_a_comma_inside_a_listed_number_never_makes_more_classes(tmp_path, rates):
    with pytest.raises(InputError, match=r"line [23]: .* may be one number or two"):
        load(tmp_path, f"{MULTICLASS}arrival_rates = {rates}\nservice_rates = {rates}")


@pytest.mark.parametrize("rates", ["[1,5,2,5]", "[1,5,2,\n5]", "[1, 5, 2, 5]  # [1,5, 2,5]"])
def test_plain_lists_need_no_spaces(tmp_path, rates):
    model = load(tmp_path, f"{MULTICLASS}arrival_rates = {rates}\nservice_rates = {rates}")
    assert model.arrival_rates == (1, 5, 2, 5)


def test_an_unclear_code_page_matters_only_where_it_is_used(tmp_path):
    text = POLLING + "switch_time = 1\n"
    assert load(tmp_path, f"{text}# Łódź".encode("cp1250")).switch_time == 1
    with pytest.warns(UnicodeWarning, match="save it as UTF-8"):
        load(tmp_path, f'{text}description = "Łódź"'.encode("cp1250"))
    with pytest.raises(InputError, match=r"class_names: .*save it as UTF-8"):
        load(tmp_path, f'{text}class_names = ["Łódź", "b"]'.encode("cp1250"))


def test_what_is_no_file_is_named(tmp_path):
    for scenario, message in [
        (tmp_path, "is a folder"),
        (tmp_path / "lost.toml", "lost.toml: no such file"),
        ("x" * 5000 + ".toml", "cannot be read"),
        ("poling-even", "did you mean 'polling-even'"),
        ("", "unknown scenario ''"),
        (3, "a name, a path, a mapping or a model"),
    ]:
        with pytest.raises(InputError, match=message):
            load_scenario(scenario)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.toml").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(TooLargeError, match=r"huge\.toml: .*64 MiB"):
        load_scenario(tmp_path / "huge.toml")


def test_reading_files_imports_nothing_heavy():
    code = (
        f"import sys, qenv; qenv.read_trace({str(SAMPLES / 'trace-timestamps.csv')!r},"
        f" {str(SAMPLES / 'scenario-v1.toml')!r});"
        "print({'pandas', 'scipy', 'numba', 'charset_normalizer'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
