"""The public functions that fit epoch astrometry. They open the catalogue only to fetch a run's corrections."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pyarrow as pa

from agis.epochs.fitter import Fitter
from agis.epochs.job import Corrector, Job, Tally, every_source
from agis.epochs.observations import DR4_REFERENCE_EPOCH
from agis.epochs.single_star import Model
from agis.formats.reading import FilePath
from agis.formats.writing import to_astropy
from agis.orbits.columns import OrbitModel
from agis.orbits.fitter import OrbitFitter
from agis.parallel.workers import worker_count
from agis.progress import silent

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

    from agis.epochs.reading import Data
    from agis.formats.dates import Epoch


def fit_epoch_astrometry(
    data: "Data",
    *,
    model: Model = "dr4",
    reference_epoch: "Epoch" = DR4_REFERENCE_EPOCH,
    sources: "Table | FilePath | None" = None,
    columns: Mapping[str, str] | None = None,
    calibration: str | int | None = None,
) -> "Table":
    """Fit every source in astropy tables or pandas frames, or in files, folders and patterns.

    `sources` lists what else is known of them: `radial_velocity`, `phot_g_mean_mag`, `ra`, `dec`. `columns` gives
    the table's own name for any column, as in `{"scan_pos_angle": "psi[rad]"}`. `calibration` names a run on
    imported epoch astrometry, whose corrections are applied first. Returns one row per source.
    Raises `InputError` for a bad table.
    """
    job = Job.of(Fitter, data, model, reference_epoch, sources, columns, stored_calibrator(calibration))
    return _solutions(job)


def epoch_residuals(
    data: "Data",
    *,
    model: Model = "dr4",
    reference_epoch: "Epoch" = DR4_REFERENCE_EPOCH,
    sources: "Table | FilePath | None" = None,
    columns: Mapping[str, str] | None = None,
    calibration: str | int | None = None,
    per_transit: bool = False,
) -> "Table":
    """Fit as `fit_epoch_astrometry` does, and return the residual and weight of every observation that it uses.

    With `per_transit`, a row is the mean of a transit's CCDs.
    """
    job = Job.of(Fitter, data, model, reference_epoch, sources, columns, stored_calibrator(calibration), True)
    return _residuals(job, per_transit)


def plot_epoch_fit(
    data: "Data",
    source_id: int | str | None = None,
    *,
    model: Model = "dr4",
    reference_epoch: "Epoch" = DR4_REFERENCE_EPOCH,
    sources: "Table | FilePath | None" = None,
    columns: Mapping[str, str] | None = None,
    calibration: str | int | None = None,
) -> "Figure":
    """Fit as `fit_epoch_astrometry` does, and draw the sky path and residuals of one source, or of the only one."""
    job = Job.of(Fitter, data, model, reference_epoch, sources, columns, stored_calibrator(calibration))
    return _figure(job, source_id)


def fit_orbits(
    data: "Data",
    *,
    model: OrbitModel = "auto",
    reference_epoch: "Epoch" = DR4_REFERENCE_EPOCH,
    sources: "Table | FilePath | None" = None,
    columns: Mapping[str, str] | None = None,
    calibration: str | int | None = None,
) -> "Table":
    """Search every source for a companion, and return one row for each with the model that fits.

    It takes what `fit_epoch_astrometry` takes. A `model` other than "auto" is fitted whether it is needed or not.
    With a star's `mass` in `sources`, an orbit also gives its companion's.
    """
    job = Job.of(OrbitFitter, data, model, reference_epoch, sources, columns, stored_calibrator(calibration))
    return _solutions(job)


def plot_orbit(
    data: "Data",
    source_id: int | str | None = None,
    *,
    model: OrbitModel = "auto",
    reference_epoch: "Epoch" = DR4_REFERENCE_EPOCH,
    sources: "Table | FilePath | None" = None,
    columns: Mapping[str, str] | None = None,
    calibration: str | int | None = None,
) -> "Figure":
    """Fit as `fit_orbits` does, and draw the orbit, residuals and periodogram of one source, or of the only one."""
    job = Job.of(OrbitFitter, data, model, reference_epoch, sources, columns, stored_calibrator(calibration))
    return _figure(job, source_id)


def _solutions(job: Job) -> "Table":
    with job.fitted(None, worker_count(None), silent) as results:
        table = to_astropy(pa.concat_tables(job.solution_tables(results, Tally())))
    job.notice.tell_python()
    return table


def _residuals(job: Job, per_transit: bool) -> "Table":
    with job.fitted(every_source, worker_count(None), silent) as results:
        table = to_astropy(pa.concat_tables(job.residual_tables(results, per_transit)))
    job.notice.tell_python()
    return table


def _figure(job: Job, source_id: int | str | None) -> "Figure":
    with job.fitted(job.marking(source_id), worker_count(None), silent) as results:
        figure = job.figure(results, source_id)
    job.notice.tell_python()
    return figure


def stored_calibrator(run: str | int | None) -> Corrector | None:
    """Return the corrections of a run, given by name or id."""
    if run is None:
        return None
    # Imported here, as a plain fit needs no database and starts a second sooner without.
    from ..models.integrity.soundness import small_damage
    from ..models.operations import corrected_epochs
    from ..models.records import runs, seals
    from .storage import open_storage

    with open_storage() as storage, storage.catalogue.connect() as db:
        record = runs.find_run(db, run, solved=True)
        corrected_epochs.require_corrections(record, "a calibration")
        seals.require_none(record.id, small_damage(db, record))
        return corrected_epochs.calibrator_of(db, storage.store, record.id)
