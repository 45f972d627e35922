"""`qenv watch`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from qenv.experiments.cli.options import (
    FeaturesOption,
    JsonOption,
    ObserveOption,
    OverwriteOption,
    PolicyOption,
    ScenarioArgument,
    SeedOption,
)
from qenv.experiments.cli.terminal import print_json, say
from qenv.experiments.results.folders import OutputFolder, check_output_file
from qenv.io.atomic import write_atomically

MAX_FRAMES = 2000


def command(
    scenario: ScenarioArgument,
    policy: PolicyOption,
    out: Annotated[
        Path | None,
        Option("--out", metavar="FILE.gif", help="By default in a new folder under runs/."),
    ] = None,
    steps: Annotated[
        int, Option("--steps", min=1, max=MAX_FRAMES, metavar="N", help="Decisions to show.")
    ] = 150,
    seed: SeedOption = 0,
    features: FeaturesOption = None,
    observe: ObserveOption = None,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
) -> None:
    """Write an animation of a policy at work."""
    from qenv.baselines.policies.adapters import as_policy
    from qenv.experiments.plots.animation import animate
    from qenv.scenarios import load_scenario

    model = load_scenario(scenario)
    chosen = as_policy(model, policy, features=features, observe=observe)
    if out is None:
        folder = OutputFolder(None, model.title)
        out = folder.write({"watch.gif": animate(model, chosen, steps, seed)}) / "watch.gif"
    else:
        check_output_file(out, overwrite=overwrite)
        write_atomically(out, animate(model, chosen, steps, seed))
    if as_json:
        print_json({"path": str(out), "steps": steps, "seed": seed})
    else:
        say(f"Wrote {out}")
