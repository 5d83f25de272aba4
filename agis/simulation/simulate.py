"""Writing a simulated delivery, and beside it the truth."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow.parquet as pq
import tomli_w

from agis.delivery.folder import MANIFEST_NAME
from agis.forecast import satellite
from agis.forecast.flight_files import read_gaps
from agis.forecast.transits import Scan
from agis.formats.records import columns_of
from agis.formats.writing import table_of
from agis.instrument.focal_plane import LINE_KEY
from agis.instrument.gaia.releases import DR2
from agis.instrument.gaia.scanning_law import SPIN_RATE_RAD_PER_S, nominal_attitude
from agis.instrument.mission import InstrumentSolution
from agis.kinds.centroids.delivery import ORBIT_UNITS, QUATERNION, Samples
from agis.kinds.centroids.mission import CentroidMission
from agis.kinds.centroids.tables import MissionTables
from agis.progress import Progress, silent
from agis.settings.simulation import SimulationOptions
from agis.settings.solution import SolutionOptions
from agis.simulation import disturbances, flaws
from agis.simulation.drafts import drafted, written_in_parts
from agis.simulation.observing import Telescope
from agis.simulation.universe import Universe, agn_columns, make_universe, start_sources, vlbi_columns

_SOURCES_PER_FILE = 2000
# Keeps the error of interpolating the attitude under 0.1 µas.
_MAX_SPIN_PER_SAMPLE_RAD = 0.06
_TRANSIT_IDS_PER_FILE = 10**9


class Simulated(NamedTuple):
    """Where a simulation was written, and how much."""

    delivery: Path
    truth: Path
    n_sources: int
    n_observations: int
    scale: float


class TrueMission(NamedTuple):
    tables: MissionTables
    mission: CentroidMission
    instrument: InstrumentSolution
    noisy_spells_ns: np.ndarray


def _random(options: SimulationOptions, *purpose: int) -> np.random.Generator:
    return np.random.default_rng([options.seed, *purpose])


def true_mission(options: SimulationOptions, model: SolutionOptions) -> TrueMission:
    """Return the mission as it really flies, with every effect that `model` declares."""
    scale, rng = options.mission_scale, _random(options, 0)
    gaps_ns = disturbances.dead_time_ns(DR2.span_ns, options, _random(options, 4)).tolist()
    gaps_ns += read_gaps(options.gap_file).tolist() if options.gap_file else []
    manifest = satellite.manifest(f"simulated-{options.seed}", scale, gaps_ns, options.granules)
    step_s = min(
        model.attitude.knot_interval_s / scale / 2, _MAX_SPIN_PER_SAMPLE_RAD / (SPIN_RATE_RAD_PER_S * scale**0.5)
    )
    time_ns = satellite.attitude_times(manifest.timeline, step_s)
    attitude = Samples(time_ns, nominal_attitude(time_ns, scale).as_quat())
    orbit = satellite.orbit(time_ns[0], time_ns[-1], options.orbit_file)
    tables = MissionTables(manifest, satellite.focal_plane(scale), attitude, orbit)
    mission = tables.mission(model)
    mission = mission.with_basic_angle(flaws.true_basic_angle(mission, options, rng))
    mission = mission.with_corrective(disturbances.true_corrective(mission, options, _random(options, 5)))
    spells_ns = disturbances.noisy_spells_ns(mission, options, _random(options, 6))
    return TrueMission(tables, mission, flaws.true_instrument(mission, options, rng), spells_ns)


def write_simulation(
    folder: Path, options: SimulationOptions, model: SolutionOptions, workers: int, progress: Progress = silent
) -> Simulated:
    """Write `folder/delivery` and `folder/truth.parquet`; each appears whole or not at all."""
    delivery, truth = folder / "delivery", folder / "truth.parquet"
    with drafted(folder, (truth.name, delivery.name)) as scratch:
        draft = scratch / delivery.name
        (draft / "observations").mkdir(parents=True)
        true, universe = true_mission(options, model), make_universe(options, _random(options, 1))
        _write_tables(draft, true, universe, options)
        n_observations, limits = _write_observations(draft / "observations", true, universe, options, workers, progress)
        labels = {"source_id": universe.sources["source_id"], "kind": universe.kind, "twin_id": universe.twin_id}
        _write(draft.parent / truth.name, labels | universe.true_columns() | limits)
        for name, events in (("clanks", true.mission.corrective.clanks), ("hits", true.mission.corrective.hits)):
            if len(events):
                _write(draft.parent / f"truth_{name}.parquet", columns_of(events))
    return Simulated(delivery, truth, options.sources, n_observations, options.mission_scale)


def _write(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    pq.write_table(table_of(columns), path)


def _write_tables(folder: Path, true: TrueMission, universe: Universe, options: SimulationOptions) -> None:
    tables, rng = true.tables, _random(options, 2)
    (folder / MANIFEST_NAME).write_text(tomli_w.dumps(tables.manifest.model_dump()), encoding="utf-8")
    frame = flaws.start_frame(options, rng)
    attitude = flaws.start_attitude_samples(true.mission, tables.attitude, frame, options, rng)
    monitor = flaws.monitor_samples(true.mission, options, rng)
    sources, lines = np.sort(start_sources(universe, frame, rng), order="source_id"), tables.focal_plane.lines
    contents = {
        "sources": {name: values for name, values in columns_of(sources).items() if name != "nu_eff"},
        "focal_plane": columns_of(lines),
        "attitude": attitude.columns(QUATERNION),
        "orbit": tables.orbit.columns(ORBIT_UNITS),
        "bam": {"time_tcb": monitor.time_ns, "basic_angle_offset": monitor.values},
        "vlbi": vlbi_columns(universe, options, rng),
        "agn": agn_columns(universe, options, rng),
    }
    for name, columns in contents.items():
        _write(folder / f"{name}.parquet", columns)


def _write_observations(
    folder: Path, true: TrueMission, universe: Universe, options: SimulationOptions, workers: int, progress: Progress
) -> tuple[int, dict[str, np.ndarray]]:
    """Return the number of observations, and the columns of photon-noise limits."""
    telescope = Telescope(true.mission, true.instrument, Scan.of(true.mission), options, true.noisy_spells_ns)
    parts = np.array_split(np.arange(options.sources), 2 * -(-options.sources // (2 * _SOURCES_PER_FILE)))

    def write_part(number: int) -> tuple[int, np.ndarray]:
        some = universe.take(parts[number])
        observations, limits_mas = telescope.observe(some, _random(options, 3, number))
        lines = true.mission.focal_plane.lines
        columns = {
            "source_id": some.sources["source_id"][observations.source],
            "transit_id": observations.transit_id + (number + 1) * _TRANSIT_IDS_PER_FILE,
            "obs_time_tcb": observations.time_ns,
            **{name: lines[name][observations.line] for name in LINE_KEY},
            "window_class": observations.window_class,
            "mu": observations.mu,
            "error_al": observations.error_al_mas,
            "error_ac": observations.error_ac_mas,
        }
        _write(folder / f"part-{number:04}.parquet", columns)
        return len(observations.source), limits_mas

    return written_in_parts(write_part, len(parts), workers, progress)
