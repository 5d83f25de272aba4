"""The observation equations of CCD centroids: exact residuals, and their derivatives by every parameter.

A residual is the observed minus the calculated field angle. Along scan that is

    (nominal η + Δη + fov ΔΓ/2) − (φ − fov Γ/2),

and across scan (nominal ζ + Δζ) − ζ. A correction to the source or the attitude lowers the residual
by its rows; one to the calibration or the spin terms raises it by theirs.
"""

import numpy as np

from agis.constants import MAS_PER_DEG, MAS_PER_RAD, NS_PER_S, REFERENCE_G_MAG, REFERENCE_NU_EFF_PER_UM
from agis.instrument.calibration import FACTORS
from agis.instrument.mission import InstrumentSolution, Linearised
from agis.instrument.observations import Shard
from agis.instrument.rows import Rows, add_offsets, offset_tables
from agis.kinds.centroids.flight import Flight
from agis.kinds.centroids.pointing import pointing
from agis.numerics.groups import offsets_of
from agis.settings.effects import SOURCE_BINS
from agis.sky.source_model import Motions
from agis.solver.equations.column_factors import column_functions


def centroid_equations(
    mission: Flight, solution: InstrumentSolution, shard: Shard, astrometry: np.ndarray, nu_eff: np.ndarray
) -> Linearised:
    observations, plane, n_sources = shard.observations, mission.focal_plane, len(astrometry)
    motions = Motions.of(astrometry, shard.sources["radial_velocity"], mission.manifest.epoch_ns)
    seen = pointing(mission, solution, motions, observations)
    line, time_ns = observations.line.astype(np.intp), observations.time_ns
    mu_fraction = mission.calibration.mu_fraction(observations.mu)
    measured = observations.across_rows

    widening_mas = seen.periodic_widening_mas + mission.basic_angle.slow_part_mas(time_ns)
    along_mas = (plane.lines["fov"] / 2).take(line) * widening_mas - MAS_PER_RAD * seen.beyond_line_rad
    if not mission.corrective.is_zero:
        along_mas += mission.corrective.angle_mas(time_ns, (NS_PER_S * plane.lines["exposure"]).take(line))
    across_mas = MAS_PER_DEG * plane.zeta_deg(line.take(measured), mu_fraction.take(measured))
    across_mas -= MAS_PER_RAD * np.arcsin(seen.sin_zeta.take(measured))

    factors = {
        "colour": nu_eff - REFERENCE_NU_EFF_PER_UM,
        "magnitude": shard.sources["phot_g_mean_mag"] - REFERENCE_G_MAG,
    }
    last_mu, with_across = observations.mu.take(seen.bounds[1:] - 1), np.flatnonzero(seen.bundles["across"] >= 0)
    # The pseudo-colour is measured by the linear chromaticity alone, so these keep to the photometric one.
    model, own = mission.calibration, shard.sources
    columns = {each.column: own[each.column][observations.source] for each in model.column_factors}
    bins = {
        name: np.searchsorted(edges[1:], own[SOURCE_BINS[name][0]], side="right")[seen.first.source]
        for name, edges in model.classes.items()
    }
    rows = Rows(
        offsets=offsets_of(seen.first.source, n_sources),
        bundles=seen.bundles,
        across=seen.across,
        along_cells=model.cells("al", seen.first, last_mu, bins),
        across_cells=model.cells(
            "ac",
            seen.first.take(with_across),
            last_mu[with_across],
            {name: each[with_across] for name, each in bins.items()},
        ),
        place=seen.place.astype(np.float32),
        mu=(2 * mu_fraction - 1).astype(np.float32),
        factors=np.column_stack([factors.get(name or "", np.ones(n_sources)) for name in FACTORS]).astype(np.float32),
        column_factors=column_functions(model.column_factors, columns, len(time_ns)),
    )
    _, calibration_mas, spin_mas = mission.parts(solution.parameters_mas)
    tables = offset_tables(mission.calibration, calibration_mas, mission.spin.table(spin_mas))
    add_offsets(rows, mission.layout, tables, along_mas, across_mas)

    return Linearised(along_mas, seen.along_partials, rows, measured, across_mas, seen.across_partials)
