"""The public functions that fit epoch astrometry. They open the catalogue only to fetch a run's corrections."""

from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING

import pyarrow as pa

from agis.epochs.fit import Model
from agis.epochs.fitting import Corrector, Job, every_source, residual_tables
from agis.epochs.observations import DR4_REFERENCE_EPOCH
from agis.formats.reading import FilePath
from agis.formats.writing import to_astropy
from agis.parallel.workers import worker_count
from agis.progress import silent

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

    from agis.epochs.fitting import Data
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
    job = Job.of(data, model, reference_epoch, sources, columns, stored_calibrator(calibration))
    with job.fitted(None, worker_count(None), silent) as results:
        table = to_astropy(pa.concat_tables(job.solution_tables(results, Counter())))
    job.notice.tell_python()
    return table


def epoch_residuals(
    data: "Data",
    *,
    model: Model = "dr4",
    reference_epoch: "Epoch" = DR4_REFERENCE_EPOCH,
    sources: "Table | FilePath | None" = None,
    columns: Mapping[str, str] | None = None,
    calibration: str | int | None = None,
) -> "Table":
    """Fit as `fit_epoch_astrometry` does, and return the residual and weight of every observation that it uses."""
    job = Job.of(data, model, reference_epoch, sources, columns, stored_calibrator(calibration))
    with job.fitted(every_source, worker_count(None), silent) as results:
        table = to_astropy(pa.concat_tables(job.names.beside(residual_tables(results))))
    job.notice.tell_python()
    return table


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
    job = Job.of(data, model, reference_epoch, sources, columns, stored_calibrator(calibration))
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
        corrected_epochs.require_epochs(record, "a calibration")
        seals.require_none(record.id, small_damage(db, record))
        return corrected_epochs.calibrator_of(db, storage.store, record.id)
