"""Each step's summary as a sentence, for the log and the terminal."""

from ..models.runs import Summary
from ..models.steps import Step

_SOLUTIONS = "{five_parameters:,} with five parameters, {position_only:,} with a position only, {rejected:,} rejected."
_CONVERGENCE = (
    "converged in {passes} passes and {iterations} iterations; residuals {residual_scatter:.2f} times their "
    "stated errors, {outlier_share:.2%} outliers."
)
_SENTENCES = {
    Step.PREPROCESS: "{observations:,} observations of {sources:,} sources, {excluded:,} of them excluded.",
    Step.PRELIMINARY: _SOLUTIONS + " Instrument from {instrument_from}.",
    Step.SELECT: "{primaries:,} primaries, with {quasars:,} quasars of which {vlbi_quasars:,} are VLBI.",
    Step.PRIMARY: "{instrument_parameters:,} instrument parameters " + _CONVERGENCE,
    Step.SECONDARY: _SOLUTIONS,
    Step.REGENERATE: "{observations:,} excluded observations; " + _CONVERGENCE,
    Step.POSTPROCESS: "{sources:,} sources in the catalogue, after removing {duplicates_removed:,} duplicates.",
}


def in_words(step: Step, summary: Summary) -> str:
    if "skipped" in summary:
        return f"Skipped: {summary['skipped']}."
    sentences = [_SENTENCES[step].format(**summary)]
    if step == Step.PREPROCESS:
        if summary["in_gaps"]:
            sentences.append("{in_gaps:,} lie in gaps and are not used.".format(**summary))
        if summary["monitor_samples"]:
            sentences.append("Basic angle: {spikes} spikes removed, {jumps} jumps found.".format(**summary))
        else:
            sentences.append("No `bam` table: any cos Ω term of the basic angle becomes a parallax zero point.")
    if step == Step.PRIMARY:
        orientation, spin = max(summary["orientation_error_mas"]), max(summary["spin_error_mas_per_year"])
        sentences.append(f"Frame good to {orientation:.3f} mas and {spin:.3f} mas/yr.")
    return " ".join(sentences)
