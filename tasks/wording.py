"""The steps' figures as sentences and rows, for the log, the UI and the terminal alike."""

from agis.solver.corrections.findings import Findings

from ..models.runs import Summary
from ..models.steps import AnyStep, FitStep, Step

_SOLUTIONS = "{five_parameters:,} with five parameters, {position_only:,} with a position only, {rejected:,} rejected."
_CONVERGENCE = (
    "{verdict} in {passes} passes and {iterations} iterations; residuals {residual_scatter:.2f} times their "
    "stated errors, {outlier_share:.2%} outliers."
)
_SENTENCES: dict[AnyStep, str] = {
    FitStep.INGEST: "{observations:,} usable observations of {sources:,} sources.",
    FitStep.FIT: "Model {model}: " + _SOLUTIONS,
    Step.PREPROCESS: "{observations:,} observations of {sources:,} sources, {excluded:,} of them excluded.",
    Step.PRELIMINARY: _SOLUTIONS + " Instrument from {instrument_from}.",
    Step.SELECT: "{primaries:,} primaries, with {quasars:,} quasars of which {vlbi_quasars:,} are VLBI.",
    Step.PRIMARY: "{instrument_parameters:,} instrument parameters " + _CONVERGENCE,
    Step.SECONDARY: _SOLUTIONS,
    Step.REGENERATE: "{observations:,} excluded observations; " + _CONVERGENCE,
    Step.POSTPROCESS: "{sources:,} sources in the catalogue, after removing {duplicates_removed:,} duplicates.",
}


def in_words(step: AnyStep, summary: Summary) -> str:
    if "skipped" in summary:
        return f"Skipped: {summary['skipped']}."
    verdict = "converged" if summary.get("converged") else "did NOT converge"
    if "lost_effects" in summary:
        return _imported_in_words(summary)
    sentences = [_SENTENCES[step].format(**summary, verdict=verdict)]
    if step == Step.PREPROCESS:
        if summary["in_gaps"]:
            sentences.append("{in_gaps:,} lie in gaps and are not used.".format(**summary))
        if summary["monitor_samples"]:
            sentences.append("Basic angle: {spikes} spikes removed, {jumps} jumps found.".format(**summary))
        else:
            sentences.append("No `bam` table: any cos Ω term of the basic angle becomes a parallax zero point.")
        if summary.get("corrective_attitude"):
            sentences.append("Attitude: {clanks:,} clanks and {hits:,} hits found.".format(**summary))
    if step == Step.PRELIMINARY and (summary.get("attitude_noise_mas") or summary.get("bad_intervals")):
        sentences.append(
            "Excess attitude noise {attitude_noise_mas:.3f} mas; {bad_intervals:,} intervals left out.".format(
                **summary
            )
        )
    if findings := findings_in(summary):
        sentences.append(findings.headline)
    elif step == Step.PRIMARY:
        orientation, spin = max(summary["orientation_error_mas"]), max(summary["spin_error_mas_per_year"])
        sentences.append(f"Frame good to {1000 * orientation:.1f} µas and {1000 * spin:.1f} µas/yr.")
    if step == Step.POSTPROCESS:
        failed = [check["name"] for check in summary["checks"] if not check["passed"]]
        sentences.append(f"Fails the gate on {' and '.join(failed)}." if failed else "Passes the gate.")
    return " ".join(sentences)


def _imported_in_words(summary: Summary) -> str:
    sentences = [
        "{observations:,} usable observations in {transits:,} transits of {sources:,} sources.".format(**summary)
    ]
    sentences += [
        f"`{each['effect']}` is lost, as there is no {', '.join(each['columns'])}." for each in summary["lost_effects"]
    ]
    return " ".join(
        sentences + ["Without `mu` or `zeta`, every term across the CCD is lost."] * (not summary["has_mu"])
    )


def findings_in(summary: Summary | None) -> Findings | None:
    """Return what step 4 found in imported epoch astrometry, if this is its summary."""
    return Findings.of_figures(summary) if summary and "corrections" in summary else None


def frame_rows(primary: Summary) -> list[dict[str, str]]:
    def row(name: str, values: str, errors: str, count: str) -> dict[str, str]:
        cells = (f"{value:+.4f} ± {error:.4f}" for value, error in zip(primary[values], primary[errors], strict=True))
        return {"Rotation": name, **dict(zip("XYZ", cells, strict=True)), "Quasars": f"{primary[count]:,}"}

    rows = [
        ("orientation, mas", "frame_orientation_mas", "orientation_error_mas", "quasars_in_orientation"),
        ("spin, mas/yr", "frame_spin_mas_per_year", "spin_error_mas_per_year", "quasars_in_spin"),
        (
            "acceleration (kept), mas/yr",
            "acceleration_mas_per_year",
            "acceleration_error_mas_per_year",
            "quasars_in_spin",
        ),
    ]
    return [row(*each) for each in rows if each[1] in primary]


def residual_rows(solver_pass: Summary) -> list[dict[str, str]]:
    return [
        {
            "G": f"{each['g_mag']:.0f} to {each['g_mag'] + 1:.0f}",
            "Stated error, mas": f"{each['error_mas']:.3f}",
            "Robust scatter, mas": f"{each['scatter_mas']:.3f}",
        }
        for each in solver_pass["residuals_by_magnitude"]
    ]
