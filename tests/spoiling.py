"""Copies of a simulated delivery with a fault along scan. The truth stays valid."""

import shutil
import tomllib
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from .support import read_columns

_SCAN_MAS_PER_NS = 60e3 / 1e9


class Rows(NamedTuple):
    """A delivery's observations, with their sources' photometry and the elapsed share of the mission as `when`."""

    columns: dict
    rng: np.random.Generator

    def __getattr__(self, name):
        return self.columns[name]

    def random_by(self, *names, draw="normal"):
        """Return one random number for each distinct combination of the named columns, on each of its rows."""
        key = np.zeros(len(self.when), np.int64)
        for name in names:
            values, index = np.unique(self.columns[name], return_inverse=True)
            key = key * len(values) + index
        return getattr(self.rng, draw)(size=key.max() + 1)[key]


def spoiled(delivery, folder, shift_mas=None, error_factor=1.0):
    """Copy a delivery, move each observation by `shift_mas(rows)`, and scale its stated errors."""
    copy = shutil.copytree(delivery, folder / "delivery", ignore=shutil.ignore_patterns("observations"))
    shutil.copy(delivery.parent / "truth.parquet", folder)
    columns, truth = read_columns(delivery / "observations"), read_columns(folder / "truth.parquet")
    order = np.argsort(truth["source_id"])
    source = order[np.searchsorted(truth["source_id"], columns["source_id"], sorter=order)]
    time_ns = columns["obs_time_tcb"]
    more = {name: truth[name][source] for name in ("nu_eff", "phot_g_mean_mag")}
    rows = Rows(columns | more | {"when": (time_ns - time_ns.min()) / np.ptp(time_ns)}, np.random.default_rng(7))
    if shift_mas:
        scale = tomllib.loads((copy / "delivery.toml").read_text())["instrument"]["scale"]
        columns["obs_time_tcb"] = time_ns + np.round(shift_mas(rows) / _SCAN_MAS_PER_NS / scale**0.5).astype(np.int64)
    columns["error_al"] = columns["error_al"] * error_factor
    (copy / "observations").mkdir()
    table = pa.table({name: pa.array(values, from_pandas=True) for name, values in columns.items()})
    pq.write_table(table, copy / "observations" / "all.parquet")
    return copy


def _wave(x):
    return np.sin(2 * np.pi * x)


# Each is smooth or random in its own dimension, and lies outside the default calibration.
PATTERNS = {
    "time": lambda rows: 0.04 * rows.random_by("fov", "ccd_row", "ccd_strip") * _wave(5 * rows.when),
    "field": lambda rows: 0.04 * rows.fov * _wave(5 * rows.when),
    "column": lambda rows: 0.04 * _wave(rows.mu / 330),
    "colour": lambda rows: 4.0 * rows.random_by("fov", "ccd_row") * (rows.nu_eff - 1.5) ** 2,
    "magnitude": lambda rows: 0.05 * rows.random_by("fov", "ccd_row") * _wave(rows.phot_g_mean_mag / 3),
    "gate": lambda rows: 0.08 * rows.random_by("gate") * (rows.gate > 0) * _wave(2 * rows.when),
}
