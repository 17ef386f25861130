"""The commands of a campaign: `run`, `design` and `collect`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from snpcvx._errors import InputError
from snpcvx._files import read_bytes, write_text
from snpcvx.cli.arguments import check_outputs
from snpcvx.cli.messages import tell
from snpcvx.cli.printing import print_fields, print_json, print_table

if TYPE_CHECKING:
    from snpcvx.campaign import CampaignResult

_File = Annotated[Path, typer.Argument(help="The campaign's TOML file.")]
_Folder = Annotated[
    Path | None,
    typer.Option(
        help="The folder for the results.", metavar="DIR", show_default="NAME-results, beside the file"
    ),
]
_Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]


def run(
    file: _File,
    output: _Folder = None,
    jobs: Annotated[int, typer.Option(help="The runs to make at once; -1 is one a core.", metavar="N")] = 1,
    scheduler: Annotated[
        str | None,
        typer.Option(help="Use this Dask scheduler's workers in place of --jobs.", metavar="ADDRESS"),
    ] = None,
    retry_failed: Annotated[
        bool, typer.Option("--retry-failed", help="Make the runs that failed before again.")
    ] = False,
    as_json: _Json = False,
) -> None:
    """Run a simulator on uncertain inputs, or resume, and write a report."""
    from snpcvx.campaign import run_campaign

    try:
        result = run_campaign(
            file, output, jobs=jobs, executor=scheduler, progress=True, retry_failed=retry_failed
        )
    except KeyboardInterrupt:
        tell("Stopped", "Finished runs are kept, and the same command resumes.")
        raise
    _print(result, as_json)


def design(
    file: _File,
    output: Annotated[
        Path | None,
        typer.Option(help="The CSV file to write.", metavar="FILE", show_default="standard output"),
    ] = None,
) -> None:
    """Write the inputs of a campaign's runs, to be made elsewhere."""
    check_outputs(file, {"--output": output})
    from snpcvx.campaign import elsewhere

    text = elsewhere.design(file)
    if output is None:
        typer.echo(text, nl=False)
        return
    # Results are often added to a design's own file.
    if output.exists() and read_bytes(output).splitlines()[:1] not in ([], text.encode().splitlines()[:1]):
        raise InputError(
            f"'{output}' holds other columns than this design's. Delete it, or choose another name."
        )
    write_text(output, text)


def collect(
    file: _File,
    results: Annotated[Path, typer.Argument(help="A table with a column 'run', and one for each output.")],
    output: _Folder = None,
    as_json: _Json = False,
) -> None:
    """Analyse the results of a design, and write a report."""
    from snpcvx.campaign import elsewhere

    _print(elsewhere.collect(file, results, output), as_json)


def _print(result: "CampaignResult", as_json: bool) -> None:
    from snpcvx.campaign.folder import REPORT
    from snpcvx.campaign.report.content import chances

    runs, report = result.runs, str(result.folder / REPORT)
    regions = {
        name: {"value": p.value, "low": p.low, "high": p.high, "method": result.methods[name]}
        for name, p in result.regions.items()
    }
    if as_json:
        counts = {"runs": len(runs), "failed": len(runs.failures)}
        print_json(counts | {"regions": regions, "warnings": result.doubts, "report": report})
        return
    # A region chooses a surrogate for its own outputs, which the report names.
    method = "" if regions else result.propagation.method
    print_fields(
        {"Runs": f"{len(runs):,}, of which {len(runs.failures):,} failed", "Method": method, "Report": report}
    )
    if regions:
        typer.echo()
        texts = zip(regions, map(chances, result.regions.values()), strict=True)
        rows = [[name, value, f"{low} to {high}"] for name, (value, low, high) in texts]
        print_table(("region", "probability", "95% interval"), rows)
