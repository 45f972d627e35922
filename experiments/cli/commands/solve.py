"""`qenv solve`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from qenv.errors import InputError
from qenv.experiments.cli import options, terminal

if TYPE_CHECKING:
    from qenv.baselines.exact.optimum import Solution
    from qenv.baselines.policies.base import Policy
    from qenv.models.base import Model

_IMAGE_TYPES = (".png", ".svg", ".pdf")


def command(
    scenario: options.ScenarioArgument,
    limit: options.LimitOption = None,
    out: Annotated[
        Path | None,
        Option("--out", metavar="IMAGE", help="Also draw the policy to a .png, .svg or .pdf file."),
    ] = None,
    overwrite: options.OverwriteOption = False,
    as_json: options.JsonOption = False,
) -> None:
    """Find the optimum, and show its policy."""
    from qenv.baselines.exact.optimum import solve
    from qenv.experiments.plots.map_layout import require_mappable, why_no_map
    from qenv.experiments.results.folders import check_output_file
    from qenv.scenarios import load_scenario

    model = load_scenario(scenario)
    if out is not None:
        require_mappable(model)
        if out.suffix.lower() not in _IMAGE_TYPES:
            raise InputError(f"--out: {out} should end in {', '.join(_IMAGE_TYPES)}")
        check_output_file(out, overwrite=overwrite)
    solution = solve(model, limit)
    if as_json:
        terminal.print_json(_document(model, solution))
    else:
        _describe(model, solution)
    if reason := why_no_map(model):
        if not as_json:
            terminal.note(f"The policy is not mapped: {reason}.")
    elif solution.policy is not None and (out is not None or not as_json):
        _show_policy(model, solution.policy, out, as_text=not as_json)
    elif out is not None:
        terminal.note(f"{out} was not written, since there is no policy to draw.")


def _document(model: "Model", solution: "Solution") -> dict[str, Any]:
    from qenv.experiments.comparison.entries import status_of

    limit = solution.limit
    document = {
        "scenario": model.to_dict(),
        "optimum": solution.objective,
        "status": status_of(model, solution),
        **solution.score.to_dict(),
    }
    if limit is not None:
        document["limit"] = {"metric": limit.metric, "value": limit.value}
        document |= {"feasible": solution.feasible, "objective": solution.objective}
    return document


def _describe(model: "Model", solution: "Solution") -> None:
    from qenv.experiments.cli.score_text import print_score
    from qenv.experiments.comparison.entries import status_of
    from qenv.experiments.report.formats import format_number

    if solution.policy is None:
        is_infeasible = status_of(model, solution) == "infeasible"
        outcome = "The limit is infeasible" if is_infeasible else "The system is unstable"
        terminal.say(f"{model.title}: {outcome}: {solution.reason}.")
        return
    least = format_number(solution.objective)
    outcome = f"The optimum costs {least} per unit time"
    if solution.limit is not None:
        outcome = f"With {solution.limit}, the optimum of the remaining cost is {least}"
    terminal.say(f"{model.title}: {outcome}.\n")
    print_score(solution.score, model)


def _show_policy(model: "Model", policy: "Policy", image: Path | None, *, as_text: bool) -> None:
    from qenv.baselines.scoring.occupancy import find_occupancy
    from qenv.experiments.plots.map_text import map_as_text

    occupancy = find_occupancy(model, policy)
    if as_text:
        terminal.say(f"\nThe action of {policy!r} in each state:\n")
        terminal.say(map_as_text(model, policy, occupancy))
    if image is not None:
        from qenv.experiments.plots.map_figures import Mapped, PolicyMaps
        from qenv.experiments.report.charts import to_image
        from qenv.io.atomic import write_atomically

        maps = PolicyMaps(model, [Mapped(policy.name, policy, occupancy)])
        figure = maps.whole_figure(0, f"The optimal policy of {model.title}")
        write_atomically(image, to_image(figure, image.suffix[1:].lower()))
        terminal.note(f"Picture: {image}")
