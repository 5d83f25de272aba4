"""A kind of fit, as the commands and flows see it: what it is told of the sources, and what it gives."""

from collections import Counter
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Self, get_args

import numpy as np
import pyarrow as pa

from agis.epochs.observations import LARGEST, Epochs, Fact
from agis.epochs.single_star import FITTED, KNOWN, REASONS, RESIDUAL, FitOptions, Model, fit_sources
from agis.errors import InputError
from agis.formats.dates import julian_year
from agis.formats.matching.identifiers import identified
from agis.formats.matching.notice import Notice
from agis.formats.matching.request import Request
from agis.formats.reading import FilePath, read_any
from agis.formats.records import columns_of
from agis.formats.writing import with_units
from agis.parallel.workers import Lasting
from agis.published import gaia_source
from agis.solver.sources.solutions import fits_no_single_star

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

    from agis.formats.dates import Epoch

_LATER = ("astrometric_matched_observations", "astrometric_sigma5d_max", "phot_g_mean_mag", "unit_weight_error")
_ARCHIVE = [name for name in gaia_source.COLUMNS if name in (*(FITTED.names or ()), "ref_epoch") and name not in _LATER]
_UNIT_AND_LIMIT = {
    "ra": ("deg", LARGEST[Fact.RA0]),
    "dec": ("deg", LARGEST[Fact.DEC0]),
    "phot_g_mean_mag": (None, LARGEST[Fact.G_MAG]),
    "radial_velocity": ("km / s", LARGEST[Fact.RADIAL_VELOCITY]),
    "mass": ("solMass", 1000),
    "mass_error": ("solMass", 1000),
}


@dataclass(frozen=True)
class Fitter(Lasting):
    """Fits single stars. A subclass fits something else to the same input."""

    options: FitOptions

    command: ClassVar[str] = "fit"
    models: ClassVar[tuple[str, ...]] = get_args(Model)
    known: ClassVar[np.dtype] = KNOWN
    record: ClassVar[np.dtype] = FITTED
    telling: ClassVar[tuple[str, ...]] = ("unit_weight_error", "astrometric_gof_al")  # what `findings` reads
    columns: ClassVar[dict[str, tuple[pa.DataType, str]]] = {
        **{name: gaia_source.COLUMNS[name] for name in _ARCHIVE},
        **dict.fromkeys(("ra_offset", "dec_offset"), (pa.float64(), "mas")),
        **{name: gaia_source.COLUMNS[name] for name in _LATER},
        "reason": (pa.string(), ""),
    }

    @classmethod
    def of(cls, model: str, reference_epoch: "Epoch", sources: "Table | FilePath | None", notice: Notice) -> Self:
        if model not in cls.models:
            raise InputError(f"The model must be one of {', '.join(cls.models)}, not {model!r}.")
        if not 1950 < (year := julian_year(reference_epoch)) < 2080:
            raise InputError(f"The reference epoch must be a Julian year such as 2017.5, not {reference_epoch}.")
        return cls(FitOptions(model, year, read_known(sources, notice, cls.known)))

    @classmethod
    def units(cls) -> dict[str, str]:
        return {name: unit for name, (_, unit) in cls.columns.items()}

    def fit(self, epochs: Epochs, with_residuals: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return a record for each source, and if wanted a RESIDUAL record for each observation."""
        fit = fit_sources(epochs, self.options, with_residuals)
        return fit.solutions, fit.residuals() if with_residuals else np.empty(0, RESIDUAL)

    def table(self, solutions: np.ndarray) -> pa.Table:
        given = self._values(solutions)
        arrays = {
            name: pa.array(given[name], from_pandas=True).cast(kind, safe=False)
            for name, (kind, _) in self.columns.items()
        }
        return with_units(pa.table(arrays), self.units())

    def _values(self, solutions: np.ndarray) -> dict[str, np.ndarray | pa.Array]:
        return {name: values.copy() for name, values in columns_of(solutions).items()} | {
            "ref_epoch": np.full(len(solutions), self.options.reference_epoch),
            "reason": pa.array([None, *REASONS[1:]]).take(solutions["reason"].copy()),
        }

    @classmethod
    def findings(cls, table: pa.Table) -> Counter[str]:
        """Count the rows that a user should hear of, by the words that follow their number."""
        is_poor = fits_no_single_star(*(table[name].to_numpy() for name in cls.telling))
        words = "that a single star does not fit (`unit_weight_error` over 1.4). `agis orbits` looks for companions"
        return Counter({words: int(is_poor.sum())})

    def figure(self, solution: np.void, residuals: np.ndarray) -> "Figure":
        from agis.epochs.plot import source_figure

        return source_figure(solution, residuals, self.options.reference_epoch)


def read_known(data: "Table | FilePath | None", notice: Notice | None = None, dtype: np.dtype = KNOWN) -> np.ndarray:
    """Return records from a table with `source_id` or names, and some of their other fields."""
    if data is None:
        return np.empty(0, dtype)
    _, *names = dtype.names or ()
    request = Request(("source_id", *names, "name"), notice=notice)
    table = identified(read_any(data, request, origin="The list of sources"))
    known = np.empty(len(table), dtype)
    known["source_id"] = table.integers("source_id")
    table.require_unique("source_id", known["source_id"])
    if not any(map(table.has, names)):
        raise InputError(f"{table.origin}: it has none of the columns {', '.join(names)}.")
    for name in names:
        unit, limit = _UNIT_AND_LIMIT[name]
        known[name] = table.floats(name, unit, nullable=True) if table.has(name) else np.nan
        if not table.has(name):
            table.account.do_without(name)
        table.require(name, ~(np.abs(known[name]) > limit), f"is beyond ±{limit:,}")
        if unit == "solMass":
            table.require(name, ~(known[name] < 0), "is negative")
    return known.take(np.argsort(known["source_id"]))
