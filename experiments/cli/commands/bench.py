"""`qenv bench`."""

from dataclasses import asdict
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Annotated

from typer import Option

from qenv.errors import InputError, describe_unknown
from qenv.experiments.cli.options import JsonOption
from qenv.experiments.cli.terminal import note, print_json, print_table, say
from qenv.experiments.results.provenance import versions

if TYPE_CHECKING:
    from qenv.experiments.bench.scaling import Growth
    from qenv.experiments.bench.timing import Race

PARTS = {
    "step": "stepping.single_steps",
    "vector": "stepping.vector_steps",
    "queue": "stepping.long_queues",
    "counting": "stepping.counted_steps",
    "ciw": "simulating.beside_ciw",
    "simpy": "simulating.beside_simpy",
    "network": "simulating.network_beside_ciw",
    "stations": "simulating.many_stations",
    "phase": "simulating.agent_under_a_cycle",
    "draws": "simulating.beside_draws",
    "percentiles": "percentiles.beside_means_alone",
    "losses": "losing.beside_no_losses",
    "exact": "solving.exact_answers",
    "start": "starting.start_up",
    "compile": "starting.first_run",
    "growth": "scaling.growths",
}
OTHER_SIMULATORS = {"ciw": "ciw", "simpy": "simpy", "network": "ciw"}


def command(
    only: Annotated[
        list[str] | None,
        Option("--only", metavar="PART", help=f"One of {', '.join(PARTS)}. May be repeated."),
    ] = None,
    quick: Annotated[bool, Option("--quick", help="A rough look, with small sizes.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Measure speed beside other simulators, on one thread."""
    from threadpoolctl import threadpool_limits

    from qenv.experiments.bench.timing import Effort, Race

    for part in only or ():
        if part not in PARTS:
            raise InputError(describe_unknown("part", part, PARTS))
    effort = Effort(repeats=3, scale=0.1) if quick else Effort()
    results, skipped = [], []
    for part in only or PARTS:
        if part in OTHER_SIMULATORS and find_spec(OTHER_SIMULATORS[part]) is None:
            skipped.append(part)
            note(f"{part}: skipped, because the package {OTHER_SIMULATORS[part]} is not installed")
            continue
        note(f"{part} ...")
        module, function = PARTS[part].split(".")
        measure = getattr(import_module(f"qenv.experiments.bench.{module}"), function)
        with threadpool_limits(1):
            results += measure(effort)
    races = [result for result in results if isinstance(result, Race)]
    growths = [result for result in results if not isinstance(result, Race)]
    if as_json:
        rows = [asdict(race) | {"speedup": race.speedup, "met": race.is_met} for race in races]
        growth = [asdict(growth) for growth in growths]
        print_json({"rows": rows, "growth": growth, "skipped": skipped, "versions": versions()})
    else:
        _print_races(races)
        _print_growths(growths)


def _print_races(races: "list[Race]") -> None:
    from qenv.experiments.report.blocks import Table

    verdicts = {True: "met", False: "MISSED", None: ""}
    rows = [
        [
            *(race.name, race.beside, race.unit, *map(_duration, race.times)),
            f"{race.speedup:.3g}x",
            f"{race.target:.3g}x {verdicts[race.is_met]}" if race.target else "",
            {True: "yes", False: "NO", None: ""}[race.agree],
        ]
        for race in races
    ]
    if rows:
        columns = ["ours", "beside", "per", "our time", "their time", "speed", "target", "agree"]
        print_table(Table(columns, rows))


def _print_growths(growths: "list[Growth]") -> None:
    from qenv.experiments.report.blocks import Table

    rows = [
        [growth.name, f"{size:,}", _duration(time), f"{peak / 1e6:.1f} MB"]
        for growth in growths
        for size, time, peak in zip(growth.sizes, growth.seconds, growth.peak_bytes, strict=True)
    ]
    if rows:
        say()
        print_table(Table(["growth in", "size", "time", "peak of arrays"], rows))


def _duration(seconds: float) -> str:
    for unit, scale in (("s", 1), ("ms", 1e-3), ("us", 1e-6)):
        if seconds >= scale:
            return f"{seconds / scale:.3g} {unit}"
    return f"{seconds / 1e-9:.3g} ns"
