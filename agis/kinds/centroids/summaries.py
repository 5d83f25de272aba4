"""What steps 1 and 4 say of a delivery of CCD centroids."""

from collections.abc import Iterator
from typing import Any

from agis.kinds.summaries import Number, PrimarySolved, Sharded, ShownTable
from agis.solver.primary import PrimaryState


class CentroidsIngested(Sharded):
    excluded: int
    in_gaps: int
    monitor_samples: int
    spikes: int
    jumps: int
    monitor_scatter_mas: float | None
    monitor_coverage: float | None = None
    corrective_attitude: bool = False
    clanks: int = 0
    hits: int = 0
    corrective_spline_mas: Number = 0.0

    def sentences(self) -> Iterator[str]:
        yield f"{self.observations:,} observations of {self.sources:,} sources, {self.excluded:,} of them excluded."
        if self.in_gaps:
            yield f"{self.in_gaps:,} lie in gaps and are not used."
        if self.monitor_samples:
            yield f"Basic angle: {self.spikes} spikes removed, {self.jumps} jumps found."
        else:
            yield "No `bam` table: any cos Ω term of the basic angle becomes a parallax zero point."
        if self.corrective_attitude:
            yield f"Attitude: {self.clanks:,} clanks and {self.hits:,} hits found."


class CentroidsSolved(PrimarySolved):
    frame_orientation_mas: list[Number]
    frame_spin_mas_per_year: list[Number]
    orientation_error_mas: list[Number]
    spin_error_mas_per_year: list[Number]
    quasars_in_orientation: int
    quasars_in_spin: int
    acceleration_mas_per_year: list[Number] | None = None
    acceleration_error_mas_per_year: list[Number] | None = None

    @staticmethod
    def frame_figures(state: PrimaryState, with_acceleration: bool) -> dict[str, Any]:
        orientation, spin = state.alignment
        glide = {
            "acceleration_mas_per_year": spin.rotation[3:].tolist(),
            "acceleration_error_mas_per_year": spin.error[3:].tolist(),
        }
        return {
            "frame_orientation_mas": state.instrument.frame.orientation_mas.tolist(),
            "frame_spin_mas_per_year": state.instrument.frame.spin_mas_per_year.tolist(),
            "orientation_error_mas": orientation.error.tolist(),
            "spin_error_mas_per_year": spin.error[:3].tolist(),
            "quasars_in_orientation": int(orientation.used.sum()),
            "quasars_in_spin": int(spin.used.sum()),
            **(glide if with_acceleration else {}),
        }

    def sentences(self) -> Iterator[str]:
        orientation_uas, spin_uas = 1000 * max(self.orientation_error_mas), 1000 * max(self.spin_error_mas_per_year)
        yield f"{self.instrument_parameters:,} instrument parameters {self.ending}"
        yield f"Frame good to {orientation_uas:.1f} µas and {spin_uas:.1f} µas/yr."
        yield from super().sentences()

    def tables(self) -> list[ShownTable]:
        rotations = (
            ("orientation, mas", self.frame_orientation_mas, self.orientation_error_mas, self.quasars_in_orientation),
            ("spin, mas/yr", self.frame_spin_mas_per_year, self.spin_error_mas_per_year, self.quasars_in_spin),
            (
                "acceleration (kept), mas/yr",
                self.acceleration_mas_per_year,
                self.acceleration_error_mas_per_year,
                self.quasars_in_spin,
            ),
        )
        rows = [
            {"Rotation": name}
            | {axis: f"{value:+.4f} ± {error:.4f}" for axis, value, error in zip("XYZ", values, errors, strict=True)}
            | {"Quasars": f"{count:,}"}
            for name, values, errors, count in rotations
            if values and errors
        ]

        caption = "The turn that took the start attitude onto the quasars' frame"
        return [ShownTable("frame-rotation", "Frame rotation", caption, rows)]
