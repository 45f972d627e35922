"""`qenv export`."""

import shlex
from pathlib import Path
from typing import Annotated

from typer import Option

from qenv.errors import InputError
from qenv.experiments.cli import options, terminal


def command(
    scenario: options.ScenarioArgument,
    policy: options.PolicyOption,
    out: Annotated[Path, Option("--out", metavar="FILE.py", help="The file to write the rule to.")],
    leaves: Annotated[
        int, Option("--leaves", min=1, metavar="N", help="The most cases that the rule may have.")
    ] = 16,
    seed: options.SeedOption = 0,
    jobs: options.JobsOption = options.DEFAULT_JOBS,
    features: options.FeaturesOption = None,
    observe: options.ObserveOption = None,
    wrappers: options.WrappersOption = None,
    overwrite: options.OverwriteOption = False,
    as_json: options.JsonOption = False,
) -> None:
    """Turn a policy into a short rule that needs only numpy."""
    from qenv.baselines.export.rule import export_rule
    from qenv.experiments.results.folders import check_output_file, free_path
    from qenv.experiments.results.provenance import versions

    if out.suffix != ".py":
        raise InputError(f"--out: {out} should end in .py")
    check_output_file(out, overwrite=overwrite)
    rule = export_rule(
        scenario,
        policy,
        leaves=leaves,
        seed=seed,
        jobs=jobs,
        features=features,
        observe=observe,  # type: ignore[arg-type]
        wrappers=wrappers,
    )
    out = out if overwrite else free_path(out)
    rule.save(out)
    if not rule.score.stable:
        terminal.note("warning: the rule is not found to be stable; try more --leaves")
    if as_json:
        terminal.print_json(rule.to_dict() | {"file": str(out), "versions": versions()})
        return
    scoring = shlex.join(["qenv", "evaluate", scenario, "--policy", f"{out}:act"])
    terminal.say(f"{rule!r}\nSaved to {out}. Score it with: {scoring}")
