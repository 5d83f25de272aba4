"""The equations of imported epoch astrometry.

A residual is the centroid, plus its correction, less where the source's model puts it. The rows have the same
form and signs as those of CCD centroids, so the same kernels solve them.
"""

import math
from typing import NamedTuple

import numpy as np

from agis.constants import (
    AC_RATE_UNIT_MAS_PER_S,
    AU_PER_YEAR_PER_KM_PER_S,
    MAS_PER_RAD,
    NS_PER_S,
    NS_PER_YEAR,
    RAD_PER_MAS,
    REFERENCE_G_MAG,
)
from agis.epochs.design import design_in_lanes
from agis.instrument.calibration import FACTORS
from agis.instrument.gaia import nominal_scan
from agis.instrument.gaia.design import PIXEL_AC_ARCSEC
from agis.instrument.gaia.scanning_law import SPIN_RATE_RAD_PER_S
from agis.instrument.mission import ALONG_SCAN_AXIS, InstrumentSolution, Linearised, Mission
from agis.instrument.observations import Shard
from agis.instrument.rows import Rows, add_offsets, offset_tables
from agis.instrument.spin import PHASE_STEPS
from agis.kinds.epochs.layout import class_column
from agis.numerics.groups import offsets_of, run_starts
from agis.numerics.kernel import kernel
from agis.numerics.lanes import WIDTH, fused, load, store
from agis.sky.coordinates import DEC, PARALLAX, PARAMETERS, astrometry_of, difference
from agis.solver.equations.bundling import Bundled, bundled
from agis.solver.equations.column_factors import column_functions
from agis.solver.sources.source_update import SourceRows

# Lindegren et al. 2021, A&A 649, A2: the colour at which EDR3's chromaticity is zero.
_REFERENCE_NU_EFF_PER_UM = 1.43


class Corrected(NamedTuple):
    """The instrument's rows, without the sources' partials, and what a solution adds to each centroid."""

    rows: Rows
    bundled: Bundled
    correction_mas: np.ndarray


def corrections(mission: Mission, solution: InstrumentSolution, shard: Shard) -> Corrected:
    observations, model = shard.observations, mission.calibration
    classes = {name: _class_of(shard.columns[class_column(name)], values) for name, values in model.classes.items()}
    # A bundle ends where any class changes, as if a new transit began.
    stretch = np.cumsum(run_starts(observations.transit_id, *classes.values()))
    bounds, first, timing, bundles, across = laid_out = bundled(mission, observations._replace(transit_id=stretch))
    counts = np.diff(bounds)
    _add_flight(mission, laid_out, np.nan_to_num(shard.columns["ac_rate"][bounds[:-1]]))

    factors = {
        "colour": shard.sources["nu_eff"] - _REFERENCE_NU_EFF_PER_UM,
        "magnitude": shard.sources["phot_g_mean_mag"] - REFERENCE_G_MAG,
    }
    per_source = [factors.get(name or "", np.ones(len(shard.sources))) for name in FACTORS]
    since_middle_ns = (observations.time_ns - np.repeat(timing.middle_ns, counts)).astype(np.float32)
    rows = Rows(
        offsets=offsets_of(first.source, len(shard.sources)),
        bundles=bundles,
        across=across,
        along_cells=model.cells(
            "al", first, observations.mu[bounds[1:] - 1], {name: each[bounds[:-1]] for name, each in classes.items()}
        ),
        across_cells=np.empty((0, 0), np.uint16),
        place=since_middle_ns / np.repeat(timing.reach_ns.astype(np.float32), counts),
        mu=(2 * model.mu_fraction(observations.mu) - 1).astype(np.float32),
        factors=np.nan_to_num(np.column_stack(per_source)).astype(np.float32),
        column_factors=column_functions(model.column_factors, shard.columns, len(observations.mu)),
    )

    attitude_mas, calibration_mas, spin_mas = mission.parts(solution.parameters_mas)
    assert solution.parallax_shift_mas is not None
    correction_mas = solution.parallax_shift_mas * shard.columns["parallax_factor_al"].astype(np.float64)
    if np.any(frame := solution.frame):
        # Turning the sky moves every image along scan by the turn's component about the spin axis.
        turn_mas = frame.orientation_mas[:, None] + np.outer(frame.spin_mas_per_year, bundles["years"])
        correction_mas += np.repeat(np.sum(turn_mas * mission.spin_axis(timing.middle_ns), axis=0), counts)
    if solution.parameters_mas.any():
        correction_mas += mission.knots.values(attitude_mas[:, ALONG_SCAN_AXIS], observations.time_ns)
        tables = offset_tables(mission.calibration, calibration_mas, mission.spin.table(spin_mas))
        along = mission.layout.along._replace(switches=model.switches(calibration_mas != 0))
        add_offsets(rows, mission.layout._replace(along=along), tables, correction_mas, np.empty(0))
    return Corrected(rows, laid_out, correction_mas)


def _class_of(values: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Return each value's place among the classes, or the one after the last. Values mostly come in runs."""
    (starts,) = np.nonzero(run_starts(values))
    place = np.searchsorted(classes, values[starts])
    place[np.r_[classes, np.nan][place] != values[starts]] = len(classes)
    return np.repeat(place.astype(np.uint8), np.diff(starts, append=len(values)))


def _add_flight(mission: Mission, laid_out: Bundled, ac_rate_pixels_per_s: np.ndarray) -> None:
    """Only the attitude about the spin axis is solved, so ζ matters by its rate alone."""
    bundles, timing = laid_out.bundles, laid_out.timing
    sun, reach_s = nominal_scan.sun_geometry(timing.middle_ns), timing.reach_ns / NS_PER_S
    bundles["years"], bundles["half_years"] = mission.years(timing.middle_ns), timing.reach_ns / NS_PER_YEAR
    bundles["knot_place"] = np.c_[timing.knot_place, timing.knot_slope]
    bundles["tan_zeta"][:, 1] = ac_rate_pixels_per_s * (1000 * PIXEL_AC_ARCSEC * RAD_PER_MAS) * reach_s
    bundles["ac_rate_scale"] = MAS_PER_RAD / AC_RATE_UNIT_MAS_PER_S / reach_s
    # The table starts at −π, and a whole turn more keeps the phase positive.
    bundles["spin_phase"][:, 0] = PHASE_STEPS * (sun.phase_rad / math.tau + 1.5)
    bundles["spin_phase"][:, 1] = PHASE_STEPS * SPIN_RATE_RAD_PER_S / math.tau * reach_s
    bundles["irradiance"] = sun.irradiance


class _Centroids(NamedTuple):
    years: np.ndarray  # at the barycentre, from the reference epoch
    scan_angle_deg: np.ndarray
    parallax_factor: np.ndarray


def epoch_equations(mission: Mission, solution: InstrumentSolution, shard: Shard, astrometry: np.ndarray) -> Linearised:
    """A source's record holds the origin of its centroids."""
    observations, columns = shard.observations, shard.columns
    rows, laid_out, correction_mas = corrections(mission, solution, shard)
    along = SourceRows(
        offsets_of(observations.source, len(astrometry)),
        np.empty((len(PARAMETERS), len(correction_mas))),
        columns["centroid_pos_al"] + correction_mas,
        np.empty(0),
    )
    origin = astrometry_of(shard.sources)
    origin[:, DEC + 1 :] = 0
    growth_per_year = (
        shard.sources["radial_velocity"] * astrometry[:, PARALLAX] * (AU_PER_YEAR_PER_KM_PER_S * RAD_PER_MAS)
    )
    years = mission.years(observations.time_ns) + columns["obs_time_bary_corr"] / NS_PER_YEAR
    centroids = _Centroids(years, columns["scan_pos_angle"], columns["parallax_factor_al"])
    _subtract_sources(centroids, difference(astrometry, origin), growth_per_year, along)

    # Over the 40 s of a transit, the partials change along a straight line.
    first, last = along.design[:, laid_out.bounds[:-1]].T, along.design[:, laid_out.bounds[1:] - 1].T
    rows.bundles["partials"][:, :, 0], rows.bundles["partials"][:, :, 1] = (last + first) / 2, (last - first) / 2
    return Linearised(along.residual_mas, along.design, rows)


@kernel
def _subtract_sources(
    centroids: _Centroids, offsets: np.ndarray, growth_per_year: np.ndarray, rows: SourceRows
) -> None:
    """Fill in the design, and take each source's `offsets` from its origin out of the residuals."""
    for source in range(len(offsets)):
        stop = rows.offsets[source + 1]
        for start in range(rows.offsets[source], stop, WIDTH):
            count = stop - start
            years, factor = load(centroids.years, start, 0, count), load(centroids.parallax_factor, start, 0, count)
            angle_deg = load(centroids.scan_angle_deg, start, 0, count)
            partials = design_in_lanes(angle_deg, factor, years, growth_per_year[source])
            residual_mas = load(rows.residual_mas, start, 0, count)
            for k in range(len(partials)):
                store(rows.design, k * len(rows.residual_mas) + start, 0, count, partials[k])
                residual_mas = fused(partials[k], -offsets[source, k], residual_mas)
            store(rows.residual_mas, start, 0, count, residual_mas)
