"""Arguments and options that several commands share, as types for their parameters."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

DEFAULT_JOBS = 2_000_000
"""As in `evaluate`, whose module is too slow to import for a page of help."""
POLICY_HELP = (
    'A name, a name with parameters such as "threshold(level=5)", a saved agent,'
    " file.py:function, or a Stable-Baselines3 zip (loading one runs code)."
)

ScenarioArgument = Annotated[
    str,
    Argument(metavar="SCENARIO", help="A built-in name (see qenv list) or a TOML or JSON file."),
]
JsonOption = Annotated[bool, Option("--json", help="Print one JSON document and nothing else.")]

PolicyOption = Annotated[str, Option("--policy", metavar="POLICY", help=POLICY_HELP)]
PoliciesOption = Annotated[
    list[str] | None, Option("--policy", metavar="POLICY", help=f"{POLICY_HELP} May be repeated.")
]
FeaturesOption = Annotated[
    str | None,
    Option(
        "--features",
        metavar="FILE.py:FUNCTION",
        help="Turns raw observations into what your function or zip was trained on.",
    ),
]
ObserveOption = Annotated[
    str | None,
    Option(
        "--observe",
        metavar="LEVEL",
        help="What your function or zip is shown: counts (the default), ages or full.",
    ),
]
WrappersOption = Annotated[
    str | None,
    Option(
        "--wrappers",
        metavar="FILE.py:NAME",
        help="What your function or zip acts behind: a wrapped environment, or a list of wrappers."
        " Also the file of VecNormalize.save (loading one runs code), or none.",
    ),
]
MethodOption = Annotated[
    str | None,
    Option(
        "--method",
        metavar="METHOD",
        help="exact, simulation or rollout, for the agent or your policy; by default the first that"
        " applies.",
    ),
]

AgentOption = Annotated[
    str, Option("--agent", metavar="NAME", help="The agent to train (see qenv list).")
]
AgentsOption = Annotated[
    list[str] | None,
    Option(
        "--agent",
        metavar="AGENT",
        help="What to train: an agent's name (see qenv list), or a learner of your own as"
        " FILE.py:NAME. May be repeated.",
    ),
]
SeedOption = Annotated[int, Option("--seed", min=0, metavar="N", help="Fixes all random numbers.")]
SeedsOption = Annotated[
    int, Option("--seeds", min=1, metavar="N", help="Train this many times, on successive seeds.")
]
StepsOption = Annotated[
    int | None,
    Option("--steps", min=1, metavar="N", help="Steps of training; each agent has a default."),
]
BudgetOption = Annotated[
    int | None,
    Option(
        "--budget", min=1, metavar="N", help="All the environment steps that a learner may take."
    ),
]
JobsOption = Annotated[int, Option("--jobs", metavar="N", help="Jobs in each simulation.")]
OnlineOption = Annotated[
    bool,
    Option("--online", help="Give each run one path of --jobs arrivals (10,000), and its regret."),
]
TrackJobsOption = Annotated[
    int | None,
    Option("--jobs", metavar="N", help="Jobs in each simulation (2,000,000), or online path."),
]
LimitOption = Annotated[
    str | None,
    Option(
        "--limit",
        metavar="METRIC=VALUE",
        help="Keep a metric within a value, such as mean_waits[0]=0.15, and minimise the rest of"
        " the cost.",
    ),
]

FolderOption = Annotated[
    Path | None,
    Option("--out", metavar="DIR", help="Where to write; by default a new folder under runs/."),
]
OverwriteOption = Annotated[
    bool, Option("--overwrite", help="Replace what an earlier run wrote at --out.")
]

TraceOption = Annotated[
    Path | None,
    Option("--trace", metavar="FILE.csv", help="Score on this log of jobs, replayed exactly."),
]
WithinOption = Annotated[
    float | None,
    Option("--within", metavar="T", help="Give the share of arrivals that start within this time."),
]
PercentilesOption = Annotated[
    str | None,
    Option("--percentiles", metavar="50,90,99", help="Give these percentiles of the waits."),
]
