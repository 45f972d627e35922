"""A rule in words, and as a Python file.

Names come from scenario files and logs, so none is ever code. Each is a string literal, or stands
in a comment with its unprintable characters spelled out. No name is in the first two lines, where
a comment could choose the file's encoding.
"""

import math
from collections.abc import Sequence

from qenv.arrays import Ints
from qenv.baselines.export.features import Feature, list_features
from qenv.baselines.export.tree import Leaf
from qenv.baselines.policies.catalog import catalog_for
from qenv.models.base import Model
from qenv.models.fallback import Fallback

_HEAD = '''\
"""A scheduling rule, written by qenv export. It needs only numpy.

act(counts) takes the entries of COUNTS, or a row of them for each state, and returns the action.
"""
'''


def as_text(text: str) -> str:
    """Return one line that cannot act on a terminal, or end a comment."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def describe_case(model: Model, leaf: Leaf) -> str:
    """Say when a leaf applies."""
    features, class_valued = list_features(model), catalog_for(model.system).class_valued_counts
    clauses = []
    for index, (least, most) in leaf.bounds.items():
        name, _, limit = features[index]
        least, most = max(least, 0), min(most, limit)
        if index in class_valued:
            classes = model.classes[int(least) : int(most) + 1]
            span = " or ".join(job_class.name for job_class in classes)
        elif least == most:
            span = f"{least}"
        elif most == limit:
            span = f"{least} or more"
        else:
            span = f"{least} to {most}"
        clauses.append(f"{name} {'is' if index in class_valued else 'are'} {span}")
    return "If " + " and ".join(clauses) if clauses else "Always"


def write_source(
    model: Model,
    leaves: Sequence[Leaf],
    actions: Ints,
    fallback: Fallback | None,
    remarks: Sequence[str] = (),
) -> str:
    """Return the text of a module whose function `act` applies the rule."""
    features, names = list_features(model), model.count_names
    lines = [_HEAD, *(f"# {as_text(remark)}" for remark in remarks), "", "import numpy as np", ""]
    lines += [f"COUNTS = {list(names)!r}", "", "", "def act(counts):"]
    body = [
        "x = np.atleast_2d(np.asarray(counts, dtype=float))",
        "if x.ndim != 2 or x.shape[1] < len(COUNTS):",
        '    raise ValueError(f"expected rows of {COUNTS}, got an array of shape {x.shape}")',
        "seen = dict(zip(COUNTS, x.T))",
    ]
    tested = sorted({index for leaf in leaves for index in leaf.bounds if index >= len(names)})
    body += [f"{_look_up(features[k].name)} = {_sum(features[k], names)}" for k in tested]
    shape = f"(len(x), {actions.shape[1]})" if actions.ndim == 2 else "len(x)"
    body.append(f"actions = np.zeros({shape}, dtype=np.int64)")
    for leaf in leaves:
        action, when = actions[leaf.label], describe_case(model, leaf)
        body += ["", f"# {as_text(when)}: {as_text(model.action_set.describe(action))}"]
        body.append(f"actions[{_test(leaf, features)}] = {action.tolist()}")
    if fallback is not None:
        levels = zip(model.queued_classes, fallback.levels(model), strict=True)
        beyond = " | ".join(
            f"({_look_up(names[queue])} >= {level})"
            for queue, level in levels
            if queue in model.lossless_classes
        )
        rule = catalog_for(model.system).fallback_source(model, fallback.rule)
        body += ["", f"# {as_text(fallback.describe(model))}", f"is_far = {beyond}"]
        body += ["x = x[is_far]", f"actions[is_far] = {rule}"]
    body += ["", "return actions if np.ndim(counts) == 2 else actions[0]"]
    lines += [f"    {line}".rstrip() for line in body]
    if model.cycle is not None:
        lines += ["", "", "act.ignores_phase = True  # This lets qenv simulate it faster."]
    return "\n".join(lines) + "\n"


def _look_up(name: str) -> str:
    return f"seen[{name!r}]"


def _sum(feature: Feature, names: Sequence[str]) -> str:
    pairs = zip(feature.signs, names, strict=True)
    terms = (f"{'+' if sign > 0 else '-'} {_look_up(name)}" for sign, name in pairs if sign)
    return " ".join(terms).removeprefix("+ ")


def _test(leaf: Leaf, features: Sequence[Feature]) -> str:
    tests = [
        f"({_look_up(features[index].name)} {sign} {bound})"
        for index, bounds in leaf.bounds.items()
        for sign, bound in zip((">=", "<="), bounds, strict=True)
        if math.isfinite(bound)
    ]
    return " & ".join(tests) or ":"
