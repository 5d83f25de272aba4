"""Residuals: a row for each CCD observation with its transit and CCD, or a row for each transit."""

import numpy as np
import pyarrow as pa

from agis.epochs.equations import transit_numbers
from agis.epochs.single_star import RESIDUAL, UNLABELLED, unfitted_residuals
from agis.epochs.table import EpochTable, epochs_of
from agis.errors import InputError
from agis.formats.columns import Columns
from agis.formats.records import columns_of
from agis.formats.writing import table_of
from agis.numerics.groups import run_starts

LABELS = ("transit_id", "ccd")
STRIP_COLUMNS = ("ccd", "ccd_strip", "ccd_index")
LABEL_COLUMNS = ("transit_id", *STRIP_COLUMNS)
PER_TRANSIT = np.dtype([("n_ccds" if name == "ccd" else name, kind) for name, kind in RESIDUAL.descr])  # type: ignore[misc]
_UNITS = dict.fromkeys(("centroid_pos_al", "centroid_pos_error_al", "residual_al"), "mas")
_UNITS |= {"epoch": "yr", "scan_pos_angle": "deg", "weight": "1 / mas2"}


def labels_of(table: Columns, file: int) -> np.ndarray:
    """Return a RESIDUAL record with its labels, and without a fit, for each usable observation of a table."""
    given = EpochTable(table)
    n_cells = len(given.elements("centroid_pos_al"))
    first_cell = given.offsets.get("centroid_pos_al", np.arange(n_cells + 1))
    # The cells' own numbers go through the reader in place of a colour factor, so they come out in its order.
    epochs = epochs_of(table, file, False, given.in_place("centroid_pos_al", pa.array(np.arange(n_cells, dtype=float))))
    cell = epochs.ccds.colour_factor.astype(np.int64)
    records, row = unfitted_residuals(epochs), np.searchsorted(first_cell, cell, side="right") - 1
    records["transit_id"] = _label(table, "transit_id")[row]
    strip = next(filter(table.has, STRIP_COLUMNS), "ccd")
    records["ccd"] = cell - first_cell[row] if given.has_arrays else _label(table, strip)[row]
    return records


def _label(table: Columns, name: str) -> np.ndarray:
    """The fit does not need a label, so one that cannot be read costs only a warning."""
    if table.has(name):
        try:
            return table.nullable_integers(name).fill_null(UNLABELLED).to_numpy()
        except InputError:
            table.account.warn(f"`{table.heading(name)}` does not hold whole numbers, so the residuals lack it.")
    return np.full(len(table), UNLABELLED)


def labelled(residuals: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Give residuals the labels of the same observations, which come in another order."""
    keys = ("scan_pos_angle", "centroid_pos_al", "epoch", "source_id")
    own, other = (np.lexsort([records[key] for key in keys]) for records in (residuals, labels))
    for name in LABELS:
        residuals[name][own] = labels[name][other]
    return residuals


@np.errstate(all="ignore")  # a source with absurd values has its reason
def per_transit(residuals: np.ndarray) -> np.ndarray:
    """Return the weighted mean of each transit's CCDs. Its error is that of the photons alone."""
    starts = np.flatnonzero(run_starts(residuals["source_id"], transit_numbers(residuals["epoch"])))
    means = np.empty(len(starts), PER_TRANSIT)
    if not len(starts):
        return means
    counts = np.diff(starts, append=len(residuals))
    # A transit that is all outliers still has a mean.
    share = np.fmax(residuals["downweight"], 1e-30) / residuals["centroid_pos_error_al"] ** 2
    share /= np.repeat(np.add.reduceat(share, starts), counts)
    for name in ("epoch", "parallax_factor_al", "centroid_pos_al", "residual_al"):
        means[name] = np.add.reduceat(share * residuals[name], starts)
    direction = np.add.reduceat(share * np.exp(1j * np.radians(residuals["scan_pos_angle"])), starts)
    means["scan_pos_angle"] = np.angle(direction, deg=True)
    means["centroid_pos_error_al"] = np.sqrt(np.add.reduceat((share * residuals["centroid_pos_error_al"]) ** 2, starts))
    means["downweight"] = np.maximum.reduceat(residuals["downweight"], starts)
    means["weight"], means["n_ccds"] = np.add.reduceat(residuals["weight"], starts), counts
    means["source_id"], means["transit_id"] = residuals["source_id"][starts], residuals["transit_id"][starts]
    return means


def residual_table(records: np.ndarray) -> pa.Table:
    columns = columns_of(records)
    masked = {name: np.ma.masked_equal(columns[name], UNLABELLED) for name in LABELS if name in columns}
    return table_of(columns | masked, _UNITS)
