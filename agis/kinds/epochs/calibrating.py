"""Applying a run's corrections to rows of epoch astrometry, whether or not the run saw their sources."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa
from scipy.spatial import KDTree

from agis.epochs.reading import Input
from agis.epochs.table import epochs_of
from agis.errors import InputError
from agis.formats.columns import Columns
from agis.formats.kinds import format_of
from agis.formats.readers.stamps import stamp_in
from agis.instrument.mission import InstrumentSolution
from agis.kinds.epochs.equations import corrections
from agis.kinds.epochs.layout import CCDS, columns_needed, elements_of, numbers_of, per_ccd
from agis.kinds.epochs.lists import source_facts, sources_from, with_known
from agis.kinds.epochs.mission import EpochMission
from agis.kinds.epochs.observations import shard_of, usability
from agis.kinds.epochs.tidying import COLUMNS_READ, tidied
from agis.numerics import intervals
from agis.published.exported import unpacked_sha256
from agis.sky.coordinates import Positions, directions, is_patch, triad

GRID_DEG = 0.2
# Half the width of Gaia's field of view.
_LEAST_REACH_RAD = np.radians(0.35)


class Footprint:
    """The part of the sky where a run has sources. Its attitude, frame and zero point say nothing of any other."""

    def __init__(self, places: Positions) -> None:
        """`places` are the sources' positions, rounded to GRID_DEG."""
        self._tree, self.is_patch = KDTree(directions(places)), is_patch(places)
        gaps = self._tree.query(self._tree.data, k=[2])[0]
        # Sources that lie at random leave no place three times as far from them as the loneliest are from each other.
        self._reach = max(3 * np.percentile(np.nan_to_num(gaps, posinf=0), 99), _LEAST_REACH_RAD)

    def lacks(self, ra_deg: np.ndarray, dec_deg: np.ndarray) -> np.ndarray:
        direction, is_outside = triad(ra_deg, dec_deg).outward, np.isfinite(ra_deg + dec_deg)
        is_outside[is_outside] = self._tree.query(direction[is_outside])[0] > self._reach
        return is_outside


@dataclass(frozen=True)
class Calibrator:
    mission: EpochMission
    solution: InstrumentSolution
    # By which the run's own corrected rows are known: what their header says, or in CSV their SHA-256.
    stamp: Mapping[str, str] = field(default_factory=dict)
    exported_sha256: Collection[str] = ()
    footprint: Footprint | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns to read, for `corrected_input`."""
        return (*COLUMNS_READ, *self.mission.columns_read)

    def corrected(self, rows: pa.Table) -> pa.Table:
        """Return rows in the archive's layout with a new `centroid_pos_al`. The sky mapper's is left as it is."""
        return self._corrected(rows, np.zeros(len(rows), bool))[0]

    def _corrected(self, rows: pa.Table, is_left: np.ndarray) -> tuple[pa.Table, int]:
        """Also returns how many usable observations lie outside the run's span of time, and so stay as they are."""
        is_placed, is_usable, _ = usability(rows)
        time_ns = elements_of(rows, "obs_time_tcb").fill_null(0).to_numpy()
        is_covered = intervals.contains(self.mission.span_ns, time_ns).reshape(-1, CCDS)
        wanted = is_placed & is_covered & ~is_left[:, None]
        shard, element = shard_of(rows, sources_from(source_facts(rows)), wanted, self.mission.columns_read)
        position_mas = numbers_of(rows, "centroid_pos_al").copy()
        position_mas[element] += np.nan_to_num(corrections(self.mission, self.solution, shard).correction_mas)
        place = rows.column_names.index("centroid_pos_al")
        column = per_ccd(pa.array(position_mas, from_pandas=True))
        return rows.set_column(place, rows.field(place), column), int(np.sum(is_usable & ~is_covered))

    def _require_uncorrected(self, given: Input) -> str | None:
        """Refuse this run's own export. Returns the name of any other run that has corrected the input."""
        stamp = stamp_in(given.given)
        # An earlier release wrote only the run's name.
        keys = ("run_id", "home_id") if "run_id" in stamp else ("run",)
        is_own = all(key in stamp and stamp[key] == self.stamp.get(key) for key in keys)
        if self.exported_sha256 and isinstance(given.given, Path) and format_of(given.given) == "csv":
            is_own = unpacked_sha256(given.given) in self.exported_sha256
        if is_own:
            raise InputError(
                f"{given.name}: this is an export of the run {self.stamp['run']!r}, and already has its corrections. "
                "Fit it without --calibration."
            )
        return stamp.get("run") if stamp.get("creator", "").startswith("agis") else None

    def corrected_input(self, given: Input, number: int, known: np.ndarray) -> Input:
        """Return input `number` with its batches corrected as they are read. Its notice tells what could not be."""
        corrected_by = self._require_uncorrected(given)
        model = self.mission.calibration
        values = self.mission.parts(self.solution.parameters_mas).calibration.reshape(model.n_ccds, -1)
        kept = [effect for i, effect in enumerate(model.effects) if values[:, model.terms["effect"] == i].any()]

        def corrected_batch(batch: Columns) -> Columns:
            rows = with_known(tidied(batch, number), known)
            if not batch.has("source_id"):
                # The corrected rows have one, so the fit would no longer ask whether they are several stars'.
                epochs_of(batch, number, for_archive_model=False)
            ra_deg, dec_deg = (numbers_of(rows, name) for name in ("ra0", "dec0"))
            is_elsewhere = self.footprint.lacks(ra_deg, dec_deg) if self.footprint else np.zeros(len(rows), bool)
            rows, n_outside = self._corrected(rows, is_elsewhere)
            if is_elsewhere.any():
                batch.account.warn("sources outside the part of the sky that the run covers are not corrected.")
            if self.footprint and self.footprint.is_patch and np.isnan(ra_deg + dec_deg).any():
                batch.account.warn(
                    "the corrections hold in one patch of sky, and sources without `ra0` and `dec0` are taken to lie "
                    "in it. Give their `ra` and `dec` in --sources to have that checked."
                )
            if corrected_by:
                batch.account.warn(f"its centroids already have the corrections of the run {corrected_by!r}.")
            if n_outside:
                batch.account.warn("observations outside the run's span of time are not corrected.")
            for effect in kept:
                across = ["mu"] if any(mu_degree for mu_degree, _ in effect.basis) else []
                for name in dict.fromkeys((*columns_needed(effect), *across)):
                    if len(rows) and name in self.mission.columns and np.isnan(numbers_of(rows, name)).all():
                        part = "" if name in columns_needed(effect) else " across the CCD"
                        batch.account.warn(f"it has no `{name}`, and so no correction for `{effect.name}`{part}.")
            return Columns(batch.origin, rows, first_row=batch.first_row, account=batch.account)

        return given._replace(batches=lambda: map(corrected_batch, given.batches()))
