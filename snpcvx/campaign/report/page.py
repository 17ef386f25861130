"""Filling in the report's page."""

from collections.abc import Sequence
from importlib import resources
from typing import Any

import jinja2

from snpcvx._files import PathLike, write_text
from snpcvx._text import inert
from snpcvx._version import __version__
from snpcvx.campaign.report import content, figures
from snpcvx.campaign.report.content import Answer, Subject
from snpcvx.campaign.report.doubts import Doubts
from snpcvx.propagation import Propagation

_MOST_FAILURES, _LONGEST_TEXT = 30, 50_000
"""The failed runs that are listed, and the characters of any one text that are shown."""


def _shown(value: Any) -> Any:
    """Every value passes through here. Plain text is then escaped, and our own markup is not."""
    if type(value) is not str:
        return value
    return inert(value if len(value) <= _LONGEST_TEXT else f"{value[:_LONGEST_TEXT]} …", keep="\n\t")


def _checks(subject: Subject, doubts: Doubts) -> list[dict[str, Any]]:
    """Return a row for each output: how its answers were found, and how well its density follows the runs."""
    rows = []
    for j, name in enumerate(subject.shown):
        part = subject.result.marginal(j)
        row = part.check().iloc[0].to_dict() | {"output": name, "method": getattr(part, "method", "")}
        if not row["ok"]:
            doubts.append(f"The output {name} {row['note']}. The probabilities and quantiles allow for that.")
        rows.append(row)
    return rows


def write_report(
    path: PathLike,
    subject: Subject,
    answers: Sequence[Answer],
    doubts: Doubts,
    command: str,
    source: str = "",
) -> None:
    """Write the report. `command` repeats the analysis, and `source` is the text of its campaign."""
    result, answers = subject.result, list(answers)
    quantiles, indices = list(content.quantile_rows(subject, doubts)), content.sensitivities(subject)
    runs = result.runs if isinstance(result, Propagation) else None
    parts = {
        "subject": subject,
        "regions": [
            (each, content.chances(each.probability), content.meaning(each, subject)) for each in answers
        ],
        "failed_count": content.FAILED_COUNT[subject.failed] if runs and runs.failures else "",
        "inputs": list(content.input_rows(subject)),
        "levels": content.QUANTILES,
        "quantiles": quantiles,
        "densities": list(figures.densities(subject, answers)),
        "no_indices": indices if isinstance(indices, str) else None,
        "sensitivities": []
        if indices is None or isinstance(indices, str)
        else list(figures.sensitivities(indices)),
        "fans": list(figures.fans(subject, answers)),
        "checks": _checks(subject, doubts),
        "runs": runs,
        "failures": runs.failures[:_MOST_FAILURES] if runs else (),
        "command": command,
        "source": source.replace("\r\n", "\n"),
        "version": __version__,
    }
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_shown,
    )
    environment.filters["chance"] = content.chance
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    write_text(path, environment.from_string(template).render(parts, doubts=doubts.texts))
