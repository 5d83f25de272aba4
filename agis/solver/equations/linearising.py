"""The observation equations of any mission, with their variances."""

from typing import NamedTuple

import numpy as np

from agis.instrument.mission import InstrumentSolution, Mission
from agis.instrument.observations import Shard
from agis.instrument.rows import Rows, add_offsets, offset_tables
from agis.numerics.groups import offsets_of
from agis.solver.sources.source_update import SourceRows


class Equations(NamedTuple):
    """One shard's equations. Variances include the noise model's scale and the excess attitude noise."""

    along: SourceRows
    across: SourceRows
    instrument: Rows
    measured: np.ndarray  # the observations that give the across-scan equations

    @property
    def both_ways(self) -> tuple[SourceRows, SourceRows]:
        return self.along, self.across


def linearise(
    mission: Mission, solution: InstrumentSolution, shard: Shard, astrometry: np.ndarray, nu_eff: np.ndarray
) -> Equations:
    """Return a shard's equations at the given parameters and colours."""
    found, source, n_sources = (
        mission.linearised(solution, shard, astrometry, nu_eff),
        shard.observations.source,
        len(astrometry),
    )
    along_mas2, across_mas2 = variances_mas2(mission, shard, found.measured)
    return Equations(
        SourceRows(offsets_of(source, n_sources), found.along_partials, found.along_mas, along_mas2),
        SourceRows(offsets_of(source[found.measured], n_sources), found.across_partials, found.across_mas, across_mas2),
        found.instrument,
        found.measured,
    )


def variances_mas2(mission: Mission, shard: Shard, measured: np.ndarray) -> list[np.ndarray]:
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


def colour_partials(mission: Mission, solution: InstrumentSolution, equations: Equations) -> list[np.ndarray]:
    """Return by how much one µm⁻¹ more in ν_eff lowers each along-scan and each across-scan residual, in mas."""
    chromatic = mission.calibration.per_parameter([effect.factor == "colour" for effect in mission.calibration.effects])
    tables = offset_tables(mission.calibration, -1.0 * chromatic * mission.parts(solution.parameters_mas).calibration)
    along, across = (np.zeros_like(rows.residual_mas) for rows in (equations.along, equations.across))
    unit_factors = np.ones_like(equations.instrument.factors)
    add_offsets(equations.instrument._replace(factors=unit_factors), mission.layout, tables, along, across)
    return [along, across]
