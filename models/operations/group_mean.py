"""The mean astrometry of some of a run's sources, as a row for the user."""

from itertools import combinations
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
from sqlalchemy import ARRAY, BigInteger, Connection, Row, any_, literal, select

from agis.errors import InputError
from agis.formats.matching.notice import Account
from agis.formats.store import ArrayStore
from agis.formats.writing import with_origin, with_units
from agis.published import gaia_source
from agis.settings.file import Settings
from agis.sky.coordinates import PARALLAX, PARAMETERS, middle_of
from agis.solver.errors.mean import Mean, mean_of
from agis.solver.global_solution.quasars import NOT_A_QUASAR
from agis.solver.sources.solutions import FIVE_PARAMETERS, fits_worse_than_most

from ..records import runs
from ..schema.bulk import fetch_columns
from ..schema.tables import catalogue_source
from .covariance import load_draws

_MEANS = PARAMETERS[PARALLAX:]
_QUALITY = ("astrometric_chi2_al", "astrometric_n_good_obs_al")


class Group(NamedTuple):
    """The listed sources that a run's catalogue has with five parameters, and its quasars."""

    record: Row
    rows: dict[str, np.ndarray]
    is_listed: np.ndarray
    n_listed: int

    @classmethod
    def of(cls, db: Connection, record: Row, source_ids: np.ndarray, account: Account) -> Self:
        listed, wanted = catalogue_source.c, np.unique(source_ids)
        is_wanted = listed.source_id == any_(literal(wanted.tolist(), ARRAY(BigInteger)))
        query = select(*listed["source_id", *PARAMETERS, *_QUALITY, "frame_rotator_object_type"])
        query = query.filter_by(run_id=record.id, astrometric_params_solved=FIVE_PARAMETERS).order_by(listed.source_id)
        rows = fetch_columns(db, query.where(is_wanted | (listed.frame_rotator_object_type != NOT_A_QUASAR)))
        is_listed = np.isin(rows["source_id"], wanted)
        if not is_listed.any():
            raise InputError(f"{account.origin}: run {record.name!r} has none of its sources with five parameters.")
        if repeats := len(source_ids) - len(wanted):
            account.warn(f"{repeats:,} rows repeat a source, which counts once.")
        if len(absent := np.setdiff1d(wanted, rows["source_id"])):
            account.warn(f"the run has no five parameters for {len(absent):,} of its sources, such as {absent[0]}.")
        return cls(record, rows, is_listed, len(wanted))

    def mean_row(self, db: Connection, store: ArrayStore) -> pa.Table:
        rows, ties_parallax = self.rows, runs.kind_of_run(self.record).ties_parallax
        members, quasars = self.is_listed.copy(), rows["frame_rotator_object_type"] != NOT_A_QUASAR
        members[members] = ~fits_worse_than_most(*(rows[name][members] for name in _QUALITY))
        quasars &= quasars.sum() >= Settings.stored(self.record.settings).quasars.min_quasars
        astrometry = np.column_stack([rows[name] for name in PARAMETERS])
        drawn = load_draws(db, store, self.record.id, rows["source_id"])
        mean = mean_of(astrometry, drawn, members, quasars, ties_parallax)

        (ra,), (dec,) = middle_of({name: rows[name][mean.members_used] for name in ("ra", "dec")})
        row = {"ref_epoch": self.record.manifest["reference_epoch"], "ra": ra, "dec": dec} | _figures(mean)
        row |= {"n_listed": self.n_listed, "n_used": int(mean.members_used.sum()), "n_quasars": mean.n_quasars}
        table = pa.Table.from_pylist([row | {"note": _left_out(mean.n_quasars > 0, ties_parallax)}])
        units = {f"{name}_{end}": gaia_source.UNITS[name] for name in _MEANS for end in ("dispersion", "tie")}
        return with_origin(with_units(table, gaia_source.UNITS | units), run=self.record.name)


def _figures(mean: Mean) -> dict[str, float]:
    errors = np.sqrt(np.diag(mean.covariance))
    parts = {"": mean.value, "_error": errors, "_dispersion": mean.dispersion, "_tie": mean.tie}
    figures = {name + end: float(values[i]) for i, name in enumerate(_MEANS) for end, values in parts.items()}
    for i, j in combinations(range(len(_MEANS)), 2):
        figures[f"{_MEANS[i]}_{_MEANS[j]}_corr"] = float(mean.covariance[i, j] / (errors[i] * errors[j]))
    return figures


def _left_out(is_tied: bool, ties_parallax: bool) -> str:
    """Say what the errors do not cover."""
    if not is_tied:
        return (
            "The run has too few quasars for a tie. So the errors leave out the zero point of the parallaxes and the "
            "spin of the frame at this place, which in Gaia's releases reach tens of microarcseconds (per year)."
        )
    if not ties_parallax:
        return (
            "The proper motion is tied to the quasars. The parallax is absolute, and its error leaves out a zero point."
        )
    return "The mean is tied to the quasars. The errors leave out any uncorrected bias of magnitude or colour."
