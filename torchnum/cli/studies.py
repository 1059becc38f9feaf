"""`solve` and `balance` on one case, or on many: every snapshot of a series, and every failure."""

from dataclasses import replace
from pathlib import Path

import click

from torchnum.batch.reports import FailureReport, SeriesReport
from torchnum.batch.studies import Study
from torchnum.cli import case_summary, one_case, steps, terminal
from torchnum.cli.flags import Failing, Judging, Request, Routing, given
from torchnum.collectives import Ranks
from torchnum.errors import InputError, flag
from torchnum.io.report.summary import to_json
from torchnum.networks.series import Series

_ONE_SOLVE = ("checkpoint", "log_dir", "save_problem", "save_solution")


def run(request: Request, notices: list[str], *, balance: bool) -> bool:
    """Read, solve, write and print. Returns whether every case is optimal."""
    with steps.on_ranks(request) as ranks:
        inputs = steps.read(request, ranks)
        many = request.fail is not None or (inputs.series is not None and len(inputs.series) > 1)
        return (_sweep if many else one_case.run)(request, inputs, notices, ranks, balance=balance)


def _sweep(
    request: Request, inputs: steps.Inputs, notices: list[str], ranks: Ranks, *, balance: bool
) -> bool:
    study = Study(
        balance=balance,
        paths=given(request, Routing),
        options=inputs.options,
        ranks=ranks,
        device=inputs.device,
        **given(request, Judging),
    )
    with ranks.together():
        series = _check(request, inputs)
    with terminal.working("Listing the cases"):
        cases = study.cases(series, **given(request, Failing))

    def tables(folder: Path) -> list[Path]:
        files = FailureReport.files(folder) if cases.failures else []
        files += SeriesReport.files(folder) if len(series) > 1 else []
        return [*dict.fromkeys(files), *[folder / "availability.csv"] * cases.has_probabilities]

    with ranks.together():
        if ranks.rank == 0:
            steps.check_outputs(request, tables)
    report = replace(study.run(cases), notices=tuple(notices))
    summary = report.summary()
    with ranks.together():
        if ranks.rank == 0:
            try:
                with terminal.working("Writing results"):
                    if request.out:
                        report.write(request.out)
                    if request.plot:
                        report.plot(request.plot)
            finally:  # a full disk must not cost the summary too
                if request.json:
                    click.echo(to_json(summary))
                else:
                    sections = case_summary.sections(summary)
                    terminal.print_sections(summary, sections, cases.network.notices)
    return steps.conclude(request, ranks.exchange(summary)[0])  # a stop may reach only some


def _check(request: Request, inputs: steps.Inputs) -> Series:
    series = inputs.series
    if series is None:
        raise InputError(
            f"{request.source} is a saved problem, which has no nodes or edges, so --fail does "
            "not apply; give the network file"
        )
    what, cure = (
        ("--fail", "") if request.fail else ("a series", ", or choose a snapshot with --at")
    )
    for name in _ONE_SOLVE:
        if getattr(request, name):
            raise InputError(
                f"{what} does not support {flag(name)}, which is for one solve: drop it{cure}"
            )
    return series
