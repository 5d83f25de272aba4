"""The steps' figures as sentences and rows, for the log, the UI and the terminal alike."""

from collections.abc import Iterator, Mapping, Sequence

from ...models.schema import summaries
from ...models.schema.summaries import (
    CentroidsIngested,
    CentroidsSolved,
    EpochsIngested,
    Iterated,
    SourcesSolved,
    Summary,
)

_MOST_STRETCHES = 2


def in_words(summary: Summary) -> str:
    return " ".join(_sentences(summary))


def _sentences(s: Summary) -> Iterator[str]:
    match s:
        case summaries.Skipped():
            yield f"Skipped: {s.skipped}."
        case CentroidsIngested():
            yield from _of_centroids(s)
        case EpochsIngested():
            yield from _of_epochs(s)
        case summaries.Sharded():
            yield f"{s.observations:,} usable observations of {s.sources:,} sources."
        case summaries.PreliminarySolved():
            yield f"{_tally(s)} Instrument from {s.instrument_from}."
            if s.attitude_noise_mas or s.bad_intervals:
                yield f"Excess attitude noise {s.attitude_noise_mas:.3f} mas; {s.bad_intervals:,} intervals left out."
            if s.largest_error_scale != 1:
                yield f"The true errors are up to {s.largest_error_scale:.2f} times the stated ones."
            if s.largest_shared_noise_mas:
                yield f"A transit's CCDs share up to {s.largest_shared_noise_mas:.3f} mas of noise."
            yield from s.set_aside[:_MOST_STRETCHES]
            if len(s.set_aside) > _MOST_STRETCHES:
                yield f"The report lists all {len(s.set_aside):,} stretches."
        case summaries.SourcesFitted():
            yield f"Model {s.model}: {_tally(s)}"
            yield from (f"{count:,} {words}." for words, count in s.findings.items())
        case SourcesSolved():
            yield _tally(s)
        case summaries.Selected():
            yield f"{s.primaries:,} primaries, with {s.quasars:,} quasars of which {s.vlbi_quasars:,} are VLBI."
        case CentroidsSolved():
            orientation_uas, spin_uas = 1000 * max(s.orientation_error_mas), 1000 * max(s.spin_error_mas_per_year)
            yield f"{s.instrument_parameters:,} instrument parameters {_convergence(s)}"
            yield f"Frame good to {orientation_uas:.1f} µas and {spin_uas:.1f} µas/yr."
        case summaries.EpochsSolved():
            if s.instrument_parameters:
                yield f"{s.instrument_parameters:,} instrument parameters {_convergence(s)}"
            yield s.findings.headline
        case summaries.Regenerated():
            yield f"{s.observations:,} excluded observations; {_convergence(s)}"
        case summaries.Catalogued():
            failed = [check.name for check in s.checks if not check.passed]
            yield f"{s.sources:,} sources in the catalogue, after removing {s.duplicates_removed:,} duplicates."
            yield f"Fails the gate on {' and '.join(failed)}." if failed else "Passes the gate."
    if isinstance(s, summaries.PrimarySolved) and (missing := s.missing_effect):
        yield f"The model lacks an effect by {missing.dimension}."


def _of_centroids(s: CentroidsIngested) -> Iterator[str]:
    yield f"{s.observations:,} observations of {s.sources:,} sources, {s.excluded:,} of them excluded."
    if s.in_gaps:
        yield f"{s.in_gaps:,} lie in gaps and are not used."
    if s.monitor_samples:
        yield f"Basic angle: {s.spikes} spikes removed, {s.jumps} jumps found."
    else:
        yield "No `bam` table: any cos Ω term of the basic angle becomes a parallax zero point."
    if s.corrective_attitude:
        yield f"Attitude: {s.clanks:,} clanks and {s.hits:,} hits found."


def _of_epochs(s: EpochsIngested) -> Iterator[str]:
    yield f"{s.observations:,} usable observations in {s.transits:,} transits of {s.sources:,} sources."
    for lost in s.lost_effects:
        yield f"`{lost.effect}` is lost, as there is no {', '.join(lost.columns)}."
    if not s.has_mu:
        yield "Without `mu` or `zeta`, every term across the CCD is lost."


def _tally(s: SourcesSolved) -> str:
    solved = f"{s.five_parameters:,} with five parameters, {s.position_only:,} with a position only"
    return f"{solved}, {s.rejected:,} rejected."


def _convergence(s: Iterated) -> str:
    return (
        f"{'converged' if s.converged else 'did NOT converge'} in {s.passes} passes and {s.iterations} iterations; "
        f"residuals {s.residual_scatter:.2f} times their stated errors, {s.outlier_share:.2%} outliers."
    )


def frame_rows(s: CentroidsSolved) -> list[dict[str, str]]:
    rotations = (
        ("orientation, mas", s.frame_orientation_mas, s.orientation_error_mas, s.quasars_in_orientation),
        ("spin, mas/yr", s.frame_spin_mas_per_year, s.spin_error_mas_per_year, s.quasars_in_spin),
        (
            "acceleration (kept), mas/yr",
            s.acceleration_mas_per_year,
            s.acceleration_error_mas_per_year,
            s.quasars_in_spin,
        ),
    )
    return [
        {"Rotation": name}
        | {axis: f"{value:+.4f} ± {error:.4f}" for axis, value, error in zip("XYZ", values, errors, strict=True)}
        | {"Quasars": f"{count:,}"}
        for name, values, errors, count in rotations
        if values and errors
    ]


def residual_rows(by_magnitude: Sequence[Mapping[str, float]]) -> list[dict[str, str]]:
    return [
        {
            "G": f"{each['g_mag']:.0f} to {each['g_mag'] + 1:.0f}",
            "Stated error, mas": f"{each['error_mas']:.3f}",
            "Robust scatter, mas": f"{each['scatter_mas']:.3f}",
        }
        for each in by_magnitude
    ]
