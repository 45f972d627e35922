"""`qenv train`."""

import shlex
from pathlib import Path
from typing import Annotated

from typer import Option

from qenv.errors import InputError
from qenv.experiments.cli import options, terminal


def command(
    scenario: options.ScenarioArgument,
    out: Annotated[Path, Option("--out", metavar="PATH", help="The file to save the agent in.")],
    agent: options.AgentOption = "auto",
    seed: options.SeedOption = 0,
    steps: options.StepsOption = None,
    budget: options.BudgetOption = None,
    limit: options.LimitOption = None,
    overwrite: options.OverwriteOption = False,
    as_json: options.JsonOption = False,
) -> None:
    """Train an agent and save it."""
    from qenv.agents.training import check_agent_name, choose_agent, train
    from qenv.baselines.scoring.constraints import parse_limit
    from qenv.experiments.results.folders import check_output_file, free_path
    from qenv.experiments.results.provenance import versions
    from qenv.scenarios import load_scenario

    model = load_scenario(scenario)
    if ".py:" in agent:
        raise InputError(
            f"--agent: train takes a built-in agent; `qenv compare {scenario} --agent {agent}`"
            " runs your own, and keeps what it trains"
        )
    agent = choose_agent(model, check_agent_name(agent), has_options=limit is not None)
    bound = None if limit is None else parse_limit(model, limit)
    if model.is_overloaded:
        raise InputError(
            f"{scenario}: the load is {model.load:.4g}, so every policy is unstable and there is"
            " nothing to learn"
        )
    check_output_file(out, overwrite=overwrite)
    with terminal.progress_bar(f"Training {agent}, seed {seed}") as progress:
        trained = train(
            model, agent, seed=seed, steps=steps, budget=budget, limit=bound, progress=progress
        )
    out = out if overwrite else free_path(out)
    trained.save(out)
    if as_json:
        terminal.print_json(
            {
                "scenario": model.to_dict(),
                "agent": agent,
                "seed": trained.seed,
                "steps": trained.steps,
                "total_steps": trained.total_steps,
                "limit": bound and {"metric": bound.metric, "value": bound.value},
                "fallback": trained.fallback,
                "warning": trained.warning,
                "file": str(out),
                "versions": versions(),
            }
        )
        return
    terminal.say(f"Saved {agent}, trained on {model.title} for {trained.steps:,} steps, to {out}.")
    terminal.say(f"With its pilot run and its checks, it took {trained.total_steps:,} steps.")
    if trained.fallback:
        terminal.say(trained.fallback)
    scoring = ["qenv", "compare", scenario, "--agent", "none", "--policy", str(out)]
    terminal.say(f"Score it with: {shlex.join(scoring + (['--limit', limit] if limit else []))}")
