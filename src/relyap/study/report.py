"""The report: one HTML page that needs no other file."""

import base64
import json
from collections.abc import Iterable, Sequence
from pathlib import Path

import jinja2
import pandas as pd

from relyap.study import claims, provenance, records, table


def _study_table(kind: str, studies: Sequence[records.Record]) -> pd.DataFrame:
    """Return a few lines of text that sum up a study."""
    rows = pd.concat([s.steps.assign(problem=s["problem"], limit=2 * s["rtol"]) for s in studies])
    exponent = "{:.1e}".format
    if kind == "units":
        groups = rows.assign(met=rows["true_residual"] <= rows["limit"]).groupby(
            ["problem", "rule"], sort=False
        )
        columns = {
            "scalings within 2ε": groups["met"].agg(lambda met: f"{met.sum()} of {len(met)}"),
            "worst true residual": groups["true_residual"].max().map(exponent),
            "inner iterations": groups["inner_iterations"].agg(
                lambda x: f"{x.min():.0f} to {x.max():.0f}"
            ),
        }
    elif kind == "gap":
        groups = rows.groupby(["problem", "method", "rule"], sort=False)
        names = {"computed_residual": "computed", "true_residual": "true", "gap_bound": "gap bound"}
        columns = {title: groups[name].last().map(exponent) for name, title in names.items()}
        columns["inner iterations"] = groups["inner_iterations"].sum().map("{:.0f}".format)
    else:
        groups = rows.groupby(["problem", "method", "rule"], sort=False)
        columns = {
            "draws": groups.size(),
            "median saving": groups["saving"].median().map("{:.1%}".format),
            "range": groups["saving"].agg(lambda x: f"{x.min():.1%} to {x.max():.1%}"),
            "worst true residual": groups["true_residual"].max().map(exponent),
        }
    return pd.DataFrame(columns).reset_index()


def _provenance(runs: Sequence[records.Record]) -> dict[str, str]:
    def distinct(values: Iterable[object]) -> str:
        return "; ".join(dict.fromkeys(map(str, values)))

    versions = (", ".join(map(" ".join, json.loads(run["versions"]).items())) for run in runs)
    steps = sum(len(run.steps) for run in runs)
    missed = sum(int(run.steps["missed"].sum()) for run in runs)
    return {
        "Commit": provenance.commit(),
        "Solver source": provenance.source_digest("solver"),
        "Versions": distinct(versions),
        "Hardware": distinct(run["processor"] for run in runs),
        "Hosts": distinct(run["host"] for run in runs),
        "Threads per job": distinct(run["threads"] for run in runs),
        "Largest peak memory": f"{max(run['peak_memory_mb'] for run in runs):,.0f} MB",
        "Steps that missed their inner tolerance": f"{missed} of {steps:,}",
        "What auto picked": distinct(
            f"{r['problem']}: {r['picked']}" for r in runs if r["method"] == "auto"
        ),
    }


def render(
    run_files: Iterable[str],
    paper: str,
    study_files: Iterable[str],
    figures: Iterable[str],
    settings: str,
) -> str:
    """Return the page."""
    runs, studies = list(map(records.read, run_files)), dict[str, list[records.Record]]()
    for study in map(records.read, study_files):
        studies.setdefault(study["study"], []).append(study)
    both = table.with_paper(table.aggregate(runs), paper)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string(Path(__file__).with_suffix(".html").read_text("utf-8"))
    return template.render(
        claims=list(claims.judge(both, studies.get("decay", []))),
        orders={run["problem"]: run["n"] for run in runs},
        table=table.compared_cells(both),
        summaries={
            kind: _study_table(kind, own) for kind, own in studies.items() if kind != "decay"
        },
        figures={
            Path(path).stem: base64.b64encode(Path(path).read_bytes()).decode() for path in figures
        },
        provenance=_provenance(runs),
        settings=settings,
    )
