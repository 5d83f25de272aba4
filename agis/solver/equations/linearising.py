"""The observation equations: exact residuals, and their derivatives by every parameter.

A residual is the observed minus the calculated field angle. Along scan that is

    (nominal η + Δη + fov ΔΓ/2) − (φ − fov Γ/2),

and across scan (nominal ζ + Δζ) − ζ. A correction to the source or the attitude lowers the residual
by its rows; one to the calibration or the spin terms raises it by theirs.
"""

from typing import NamedTuple

import numpy as np

from agis.constants import MAS_PER_DEG, MAS_PER_RAD, NS_PER_S, REFERENCE_G_MAG, REFERENCE_NU_EFF_PER_UM
from agis.instrument.base_mission import BaseMission
from agis.instrument.calibration import FACTORS
from agis.instrument.gaia.epoch_mission import EpochMission
from agis.instrument.mission import InstrumentSolution, Mission
from agis.instrument.observations import Shard
from agis.instrument.rows import Rows, add_offsets, offset_tables
from agis.numerics.groups import offsets_of
from agis.settings.effects import SOURCE_BINS
from agis.sky.source_model import Motions
from agis.solver.equations.epoch_rows import column_functions, epoch_rows
from agis.solver.equations.pointing import pointing
from agis.solver.sources.source_update import SourceRows


class Equations(NamedTuple):
    """One shard's equations. Variances include the noise model's scale and the excess attitude noise."""

    along: SourceRows
    across: SourceRows
    instrument: Rows
    measured: np.ndarray  # the observations that give the across-scan equations


def linearise(
    mission: BaseMission, solution: InstrumentSolution, shard: Shard, astrometry: np.ndarray, nu_eff: np.ndarray
) -> Equations:
    """Return a shard's equations at the given parameters and colours.

    Here the two kinds of delivery differ. Epoch astrometry keeps the colours with which ESA reduced it.
    """
    if isinstance(mission, Mission):
        return _of_centroids(mission, solution, shard, astrometry, nu_eff)
    assert isinstance(mission, EpochMission)
    none = np.empty(0, np.intp)
    along, rows = epoch_rows(mission, solution, shard, astrometry, variances_mas2(mission, shard, none)[0])
    return Equations(along, along.without_rows(), rows, none)


def variances_mas2(mission: BaseMission, shard: Shard, measured: np.ndarray) -> list[np.ndarray]:
    """Return those of a shard's along-scan equations, and of the across-scan ones of the `measured` observations."""
    observations, model, both = shard.observations, mission.noise_model, []
    is_aside = model.is_set_aside(mission.focal_plane, observations) if model and len(model.set_aside) else None
    for direction, own in (("al", slice(None)), ("ac", measured)):
        time_ns = observations.time_ns[own]
        variance_mas2 = np.square(getattr(observations, f"error_{direction}_mas")[own], dtype=np.float64)
        if model and len(model.cells):
            g_mag = shard.sources["phot_g_mean_mag"]
            variance_mas2 *= np.square(model.at(f"scale_{direction}", g_mag, observations.source[own], time_ns))
        variance_mas2 += mission.noise.variance_mas2(f"noise_{direction}", time_ns)
        if is_aside is not None:
            variance_mas2[is_aside[own]] = np.inf
        both.append(variance_mas2)
    return both


def _of_centroids(
    mission: Mission, solution: InstrumentSolution, shard: Shard, astrometry: np.ndarray, nu_eff: np.ndarray
) -> Equations:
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

    along_mas2, across_mas2 = variances_mas2(mission, shard, measured)
    return Equations(
        SourceRows(offsets_of(observations.source, n_sources), seen.along_partials, along_mas, along_mas2),
        SourceRows(offsets_of(observations.source[measured], n_sources), seen.across_partials, across_mas, across_mas2),
        rows,
        measured,
    )


def colour_partials(mission: BaseMission, solution: InstrumentSolution, equations: Equations) -> list[np.ndarray]:
    """Return by how much one µm⁻¹ more in ν_eff lowers each along-scan and each across-scan residual, in mas."""
    chromatic = mission.calibration.per_parameter([effect.factor == "colour" for effect in mission.calibration.effects])
    tables = offset_tables(mission.calibration, -1.0 * chromatic * mission.parts(solution.parameters_mas).calibration)
    along, across = (np.zeros_like(rows.residual_mas) for rows in (equations.along, equations.across))
    unit_factors = np.ones_like(equations.instrument.factors)
    add_offsets(equations.instrument._replace(factors=unit_factors), mission.layout, tables, along, across)
    return [along, across]
