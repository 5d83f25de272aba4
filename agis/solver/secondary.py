"""Secondary solutions: each source on its own, with the instrument held fixed (steps 2 and 5)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agis.constants import NS_PER_YEAR, REFERENCE_NU_EFF_PER_UM, WINDOW_CLASSES
from agis.instrument.mission import InstrumentSolution, Mission
from agis.instrument.observations import Observations, Shard
from agis.numerics import intervals
from agis.numerics.groups import offsets_of, run_starts, sums_of
from agis.settings.solution import AcceptanceOptions
from agis.sky.coordinates import DEC, PARALLAX, PARAMETERS, RA, astrometry_of, corrected
from agis.solver.decisions import acceptance
from agis.solver.equations.linearising import colour_partials, linearise
from agis.solver.equations.weighing import SourceFits, Weigher, weigher_of
from agis.solver.sources.solutions import FIVE_PARAMETERS, POSITION_ONLY, REJECTED, SOLUTION, fit_columns
from agis.solver.sources.source_update import OUTLIER_DOWNWEIGHT, Prior, SourceRows

# The equations are linear to about 1e-7 of a correction, so a larger one is solved again from its result.
_LINEAR_RANGE_MAS = 50.0
_MAX_LINEARISATIONS = 4


class _Fit(NamedTuple):
    """SOLUTION records, and the largest correction that each needed."""

    solutions: np.ndarray
    moved_mas: np.ndarray


@dataclass(frozen=True)
class SecondarySolver:
    """Fits sources one by one, at a fixed instrument. `options` say which kind of solution each gets."""

    mission: Mission
    instrument: InstrumentSolution
    options: AcceptanceOptions
    dof_bug: bool = False

    @property
    def _weigher(self) -> Weigher:
        return weigher_of(self.mission, self.dof_bug)

    def solve(self, shard: Shard, start: np.ndarray | None = None) -> np.ndarray:
        """Return a SOLUTION record for each source.

        `start` has earlier records of some or all sources, in the same order. The others start from their own values.
        """
        astrometry = astrometry_of(shard.sources)
        if start is not None:
            astrometry[np.isin(shard.sources["source_id"], start["source_id"])] = astrometry_of(start)
        usable = shard.with_observations(self.mission.timeline.is_regular(shard.observations.time_ns))
        solutions, moved_mas = self._solve_linear(usable, astrometry)
        for _ in range(_MAX_LINEARISATIONS - 1):
            again = (moved_mas > _LINEAR_RANGE_MAS) & (solutions["astrometric_params_solved"] != REJECTED)
            if again.any():
                solutions[again], moved_mas[again] = self._solve_linear(
                    usable.with_sources(again), astrometry_of(solutions[again])
                )
        solutions["matched_observations"] = _count_transits(shard.observations, len(solutions))
        return solutions

    def _solve_linear(self, shard: Shard, astrometry: np.ndarray) -> _Fit:
        nu_eff = np.nan_to_num(shard.sources["nu_eff"], nan=REFERENCE_NU_EFF_PER_UM)
        equations = linearise(self.mission, self.instrument, shard, astrometry, nu_eff)
        rows = equations.both_ways
        if self.mission.is_chromatic:
            by_colour = colour_partials(self.mission, self.instrument, equations)
            fits, colour_shift, colour_error = self._weigher.fit_with_colour(shard, rows, by_colour)
        else:
            fits = self._weigher.fit(shard, rows)
            colour_shift = colour_error = np.full(len(astrometry), np.nan)

        solutions, moved_mas = self._records(shard, astrometry, fits, equations.across)
        solutions["astrometric_pseudo_colour"] = nu_eff + colour_shift
        solutions["nu_eff_used"] = nu_eff + np.nan_to_num(colour_shift)
        solutions["astrometric_pseudo_colour_error"] = colour_error
        solutions["astrometric_params_solved"] = FIVE_PARAMETERS

        # A source of unknown magnitude is judged as a bright one.
        g_mag = np.nan_to_num(shard.sources["phot_g_mean_mag"])
        failed = ~acceptance.accepts_five_parameters(solutions, g_mag, self.options)
        solutions[failed], moved_mas[failed] = self._fall_back(
            shard.with_sources(failed), astrometry[failed], *(each.take(failed) for each in rows)
        )
        solutions["nu_eff_used"][failed] = nu_eff[failed]
        return _Fit(solutions, moved_mas)

    def _fall_back(self, shard: Shard, astrometry: np.ndarray, along: SourceRows, across: SourceRows) -> _Fit:
        """Solve with priors of no parallax and no motion, and with the photometric colour if there is one."""
        mean = -astrometry
        mean[:, [RA, DEC]] = 0
        prior = Prior(mean, acceptance.fall_back_sigmas(shard.sources) ** -2)
        fit = self._records(shard, astrometry, self._weigher.fit(shard, (along, across), prior), across)
        solutions = fit.solutions
        solutions["astrometric_pseudo_colour"] = solutions["astrometric_pseudo_colour_error"] = np.nan
        accepted = acceptance.accepts_position(solutions, self.options)
        solutions["astrometric_params_solved"] = np.where(accepted, POSITION_ONLY, REJECTED)
        return fit

    def _records(self, shard: Shard, astrometry: np.ndarray, fits: SourceFits, across: SourceRows) -> _Fit:
        n_sources, observations = len(astrometry), shard.observations
        along, update = fits.along, fits.update
        solutions = np.zeros(n_sources, dtype=SOLUTION)
        solutions["source_id"] = shard.sources["source_id"]
        columns = dict(zip(PARAMETERS, corrected(astrometry, update.correction).T, strict=True))
        for name, values in (columns | fit_columns(update, along.offsets)).items():
            solutions[name] = values

        counts = np.where(np.diff(along.offsets) > 0, np.diff(along.offsets), np.nan)
        good = update.along.downweight >= OUTLIER_DOWNWEIGHT
        solutions["astrometric_n_obs_ac"] = np.diff(across.offsets)
        solutions["astrometric_weight_al"] = fits.total_weight() / counts
        solutions["mean_varpi_factor_al"] = sums_of(along.offsets, along.design[PARALLAX]) / counts
        solutions["astrometric_matched_observations"] = _count_transits(observations, n_sources)
        solutions["visibility_periods_used"] = acceptance.visibility_periods(
            observations.source[good], observations.time_ns[good], n_sources, self.options.visibility_gap_days
        )
        solutions["astrometric_sigma5d_max"] = acceptance.sigma5d_max_mas(
            update.covariance, self.mission.manifest.instrument.solar_aspect_angle, coverage_years(self.mission)
        )
        slot = WINDOW_CLASSES * observations.source + observations.window_class
        tally = np.bincount(slot, minlength=WINDOW_CLASSES * n_sources).reshape(n_sources, WINDOW_CLASSES)
        solutions["window_class"] = tally.argmax(axis=1)
        return _Fit(solutions, np.abs(update.correction).max(axis=1))


def coverage_years(mission: Mission) -> float:
    """Return T, from the first to the last time that the solution may use."""
    used_ns = intervals.without(mission.knots.segments_ns, mission.manifest.timeline.left_out_ns)
    return float(used_ns[-1, 1] - used_ns[0, 0]) / NS_PER_YEAR


def _count_transits(observations: Observations, n_sources: int) -> np.ndarray:
    # A source's transits never overlap in time, so each is one run of rows.
    starts = run_starts(observations.source, observations.transit_id)
    return np.diff(offsets_of(observations.source.compress(starts), n_sources))
