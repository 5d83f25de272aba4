"""Run by kepmodel's own Python: search and fit every source in a file of `--residuals`, and print the seconds."""

import sys
import time
import warnings

import numpy as np
import pyarrow.parquet as pq
from kepmodel.astro import AstroModel
from spleaf import term

_SHORTEST_DAYS, _LONGEST_SPANS, _STEP_TURNS = 2, 5, 0.25  # as in agis


def best_period_days(rows: dict[str, np.ndarray]) -> float:
    days, angle = (rows["epoch"] - 2017.5) * 365.25, np.radians(rows["scan_pos_angle"])
    cos, sin = np.cos(angle), np.sin(angle)
    noise = {"err": term.Error(rows["centroid_pos_error_al"]), "jit": term.Jitter(0.04)}
    model = AstroModel(days, rows["centroid_pos_al"], cos, sin, **noise)
    for partial in (sin, cos, rows["parallax_factor_al"], sin * days / 365.25, cos * days / 365.25):
        model.add_lin(partial)
    model.fit_lin()
    turn = 2 * np.pi / np.ptp(days)
    rates, power = model.periodogram(
        turn / _LONGEST_SPANS, turn * _STEP_TURNS, int(np.ptp(days) / _SHORTEST_DAYS / _STEP_TURNS)
    )
    model.add_keplerian_from_period(2 * np.pi / rates[np.argmax(power)])
    model.fit()
    return model.get_param("kep.0.P")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table, start = pq.read_table(sys.argv[1]), time.perf_counter()
    columns = {name: table[name].to_numpy() for name in table.column_names}
    for source_id in np.unique(columns["source_id"]):
        best_period_days({name: values[columns["source_id"] == source_id] for name, values in columns.items()})
    print(time.perf_counter() - start)
