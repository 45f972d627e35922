"""Writing a model as a scenario file."""

import textwrap
from collections.abc import Mapping
from typing import Any

import tomli_w

from qenv.errors import InputError, describe_unknown
from qenv.scenarios.loading import Scenario, load_scenario

_WIDTH = 100
_OPENING_FIELDS = ("format_version", "name", "description", "system")


def scenario_to_toml(
    model: Scenario, comments: Mapping[str, str] | None = None, *, heading: str = ""
) -> str:
    """Return the text of a scenario file that `load_scenario` reads back as `model`.

    Args:
        model: The model to write.
        comments: A remark for each of some fields. A field that was left to its default is written
            only if it has one.
        heading: A remark for the top of the file.

    Examples:
        >>> from qenv import MulticlassModel
        >>> model = MulticlassModel(arrival_rates=[1, 0.5], service_rates=[4, 2])
        >>> print(scenario_to_toml(model, {"preemptive": "try both"}), end="")
        format_version = 1
        system = "multiclass"
        arrival_rates = [1, 0.5]
        service_rates = [4, 2]
        preemptive = false  # try both
    """
    model, comments = load_scenario(model), comments or {}
    for name in comments:
        if name not in type(model).model_fields:
            raise InputError(describe_unknown("field", name, type(model).model_fields))
    given = model.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    fields = {
        name: given.get(name, value)
        for name, value in model.to_dict().items()
        if name in given or name in comments or name in ("format_version", "system")
    }
    lines = [*_comment_lines(heading), ""] if heading else []
    for name in dict.fromkeys([*_OPENING_FIELDS, *fields]):
        if name in fields:
            lines += _field_lines(name, fields[name], comments.get(name, ""))
    return "\n".join(lines) + "\n"


def _field_lines(name: str, value: Any, comment: str) -> list[str]:
    written = f"{name} = {_write(value, room=_WIDTH - len(name) - 3)}"
    remark = _comment_lines(comment)
    if len(remark) == 1 and "\n" not in written and len(written + remark[0]) + 2 <= _WIDTH:
        return [f"{written}  {remark[0]}"]
    return [*remark, written]


def _comment_lines(comment: str) -> list[str]:
    # TOML allows no control characters in a comment.
    paragraphs = (
        "".join(letter if letter.isprintable() else " " for letter in paragraph)
        for paragraph in comment.splitlines()
    )
    return [f"# {line}" for text in paragraphs for line in textwrap.wrap(text, _WIDTH - 2)]


def _write(value: Any, room: int = _WIDTH, indent: str = "") -> str:
    """Lay out lists and tables on few lines; tomli-w would give each number its own."""
    if isinstance(value, dict):
        entries = [f"{key} = {_write(entry, room - 40, indent)}" for key, entry in value.items()]
        return f"{{ {', '.join(entries)} }}"
    if not isinstance(value, list):
        is_whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e15
        return tomli_w.dumps({"v": int(value) if is_whole else value}).removeprefix("v = ")[:-1]
    inner = indent + "  "
    entries = [_write(entry, indent=inner) for entry in value]
    if len(one_line := f"[{', '.join(entries)}]") <= room and "\n" not in one_line:
        return one_line
    if all(isinstance(entry, float) for entry in value):
        rows = textwrap.wrap(", ".join(entries) + ",", _WIDTH - len(inner), break_on_hyphens=False)
    else:
        rows = [f"{entry}," for entry in entries]
    return "\n".join(["[", *(inner + row for row in rows), f"{indent}]"])
