import json

import pytest
from PIL import Image

from qenv.experiments.cli import main


def run(capsys, *arguments):
    with pytest.raises(SystemExit) as ending:
        main([str(argument) for argument in arguments])
    return ending.value.code, *capsys.readouterr()


@pytest.mark.parametrize(
    ("scenario", "policy"),
    [
        ("eager-calls", "threshold(level=2, admit=0.4)"),
        ("polling-even", "gated"),
        ("multiclass-three", "processor-sharing"),
    ],
)
def test_watch_writes_a_frame_for_each_decision(capsys, tmp_path, scenario, policy):
    arguments = "watch", scenario, "--policy", policy, "--steps", 6, "--out", tmp_path / "a.gif"
    assert run(capsys, *arguments)[0] == 0
    with Image.open(tmp_path / "a.gif") as gif:
        assert gif.n_frames == 7
    status, _, message = run(capsys, *arguments)
    assert (status, "already exists" in message) == (2, True)


def test_bench_measures_both_sides_and_checks_their_answers(capsys):
    parts = [word for part in ("step", "queue", "ciw", "simpy") for word in ("--only", part)]
    status, output, _ = run(capsys, "bench", "--quick", "--json", *parts)
    rows = json.loads(output)["rows"]
    assert (status, len(rows)) == (0, 3 + 4 + 1 + 1)
    assert all(row["speedup"] == row["times"][1] / row["times"][0] for row in rows)
    assert [row["agree"] for row in rows[-2:]] == [True, True]


def test_bench_names_a_misspelt_part(capsys):
    status, _, message = run(capsys, "bench", "--only", "vectr")
    assert (status, "did you mean 'vector'" in message) == (2, True)
