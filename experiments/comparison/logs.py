"""A comparison on a log of jobs: the parts to train and to score on, and what to say of them."""

from numbers import Real
from typing import Any, NamedTuple

from qenv.baselines.policies.catalog import catalog_for
from qenv.errors import InputError
from qenv.experiments.comparison.entries import ComparedPolicies
from qenv.models.base import Model
from qenv.traces.trace import Trace

_FIRST_COME = "fcfs"


class ComparedLog(NamedTuple):
    """A log's part in a comparison."""

    scored: Trace
    training: Trace | None
    """The jobs that the agent meets, or None if it meets the model's."""
    summary: dict[str, Any]
    """What results.json holds under `trace`."""


def prepare_log(trace: Any, model: Model, holdout: float | None) -> ComparedLog | None:
    """Read the log, set it beside the model, and hold out its last `holdout` share if given."""
    if trace is None:
        if holdout is not None:
            raise InputError("--holdout: is a share of a log; add --trace")
        return None
    from qenv.baselines.scoring.logged_losses import lost_shares
    from qenv.traces.reading import read_trace
    from qenv.traces.resemblance import first_come_waits, remarks_on

    log = scored = read_trace(trace, model)
    waits, training = first_come_waits(log, model), None
    notes, warnings = remarks_on(log, model)
    lost = lost_shares(log, model)
    notes += [str(each) for each in (waits, lost) if each]
    warnings += filter(None, [waits and waits.warning, lost and lost.warning])
    if holdout is not None:
        if not isinstance(holdout, Real) or not 0 < holdout < 1:
            raise InputError(f"--holdout: should be a share between 0 and 1, got {holdout!r}")
        training, scored = log.split(1 - holdout)
        notes.append(
            f"the first {len(training):,} jobs are for training, and all scores are on the last"
            f" {len(scored):,}, from an empty system; baselines are chosen on the scenario"
        )
    summary = {
        "file": log.source,
        "jobs": len(scored),
        "mapping": log.mapping,
        "left_out": dict(log.left_out),
        "holdout": holdout and float(holdout),
        "training_jobs": training and len(training),
        "first_come_waits": waits and waits.to_dict(),
        **({"lost_shares": lost._asdict()} if lost else {}),
        "warnings": list(map(_sentence, warnings)),
        "notes": list(map(_sentence, notes)),
    }
    return ComparedLog(scored, training, summary)


def add_first_come(compared: ComparedPolicies, model: Model) -> None:
    """Add first come, first served if the system has it, since most logs were served that way."""
    is_present = any(entry.name == _FIRST_COME for entry in compared.entries)
    if _FIRST_COME in catalog_for(model.system).policies and not is_present:
        compared.add_named(model, [_FIRST_COME])


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."
