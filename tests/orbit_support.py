"""Companions for simulated epoch astrometry. The formulas are written out here, and share no code with the search."""

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
from scipy.spatial.transform import Rotation

import agis
from agis.kinds.epochs.layout import numbers_of
from agis.numerics.statistics import robust_scatter

from .epoch_support import with_column

DAYS_FROM_2010_TO_EPOCH = 7.5 * 365.25


def displacement_mas(days, orbit):
    """Return north and east, for a mapping with the Campbell elements. Each may be an array like `days`."""
    e, mean_anomaly = orbit["eccentricity"], 2 * np.pi * ((days - orbit["t_periastron"]) / orbit["period"] % 1)
    anomaly = np.full_like(mean_anomaly, np.pi)
    for _ in range(15):
        anomaly -= (anomaly - e * np.sin(anomaly) - mean_anomaly) / (1 - e * np.cos(anomaly))
    in_plane = np.stack([np.cos(anomaly) - e, np.sqrt(1 - e**2) * np.sin(anomaly), 0 * anomaly], axis=-1)
    angles = np.stack(
        np.broadcast_arrays(*(orbit[k] for k in ("node_angle", "inclination", "arg_periastron"))), axis=-1
    )
    return orbit["a0"] * Rotation.from_euler("ZXZ", angles, degrees=True).apply(in_plane).T[:2]


def along_scan_mas(days, angle_deg, orbit):
    north, east = displacement_mas(days, orbit)
    return east * np.sin(np.radians(angle_deg)) + north * np.cos(np.radians(angle_deg))


def one_star(orbit=None, n_transits=90, noise_mas=0.02, seed=0, source_id=1):
    """Return a row per transit of a star with a parallax of 10 mas and a proper motion of (4, 5) mas/yr."""
    rng = np.random.default_rng(seed)
    days, angle_deg = np.sort(rng.uniform(-1000, 1000, n_transits)), rng.uniform(-180, 180, n_transits)
    factor, angle = rng.uniform(-0.7, 0.7, n_transits), np.radians(angle_deg)
    position = 10 * factor + days / 365.25 * (4 * np.sin(angle) + 5 * np.cos(angle))
    position += rng.normal(0, noise_mas, n_transits) + (along_scan_mas(days, angle_deg, orbit) if orbit else 0)
    columns = {"source_id": source_id, "epoch": 2017.5 + days / 365.25, "scan_pos_angle": angle_deg}
    return pd.DataFrame(
        columns | {"parallax_factor_al": factor, "centroid_pos_al": position, "centroid_pos_error_al": noise_mas}
    )


def sample(folder, n_sources, binaries=0.4, shared_mas=0.04, seed=1, flaws=0.0, largest_snr=50):
    """Simulate sources with Gaia's scanning, shared noise and one wild transit in 200. Returns the files and the truth.

    An orbit's size is from 1 to `largest_snr` times the noise of a transit, and more if its period is long.
    """
    config = {"simulation": {"binary_share": 0.0}}
    epochs = agis.simulate(folder, kind="epochs", sources=n_sources, seed=seed, flaws=flaws, config=config)
    truth, rng = pd.read_parquet(folder / "truth.parquet").set_index("source_id"), np.random.default_rng(seed)
    truth["is_binary"] = (rng.random(n_sources) < binaries) & (truth["kind"] == "star")
    truth["period"], truth["eccentricity"] = 10 ** rng.uniform(1, 4.3, n_sources), rng.uniform(0, 0.85, n_sources)
    truth["t_periastron"] = truth["period"] * rng.uniform(-0.5, 0.5, n_sources)
    truth["inclination"] = np.degrees(np.arccos(rng.uniform(-1, 1, n_sources)))
    truth["node_angle"], truth["arg_periastron"] = rng.uniform(0, [[180], [360]], (2, n_sources))
    truth["snr"] = truth["is_binary"] * largest_snr ** rng.random(n_sources)
    truth["a0"] = 0.0
    for path in sorted(epochs.iterdir()):
        rows = pq.read_table(path)
        source_id, at_af5 = rows["source_id"].to_numpy(), slice(5, None, 10)
        own = truth.loc[source_id].reset_index()
        noise_mas = np.hypot(numbers_of(rows, "centroid_pos_error_al")[at_af5] / 3, shared_mas)
        own["a0"] = truth.loc[source_id, "a0"] = (
            own["snr"] * noise_mas * np.fmax(own["period"] / 1500, 1) ** 1.3
        ).values
        days = (numbers_of(rows, "obs_time_tcb")[at_af5] + numbers_of(rows, "obs_time_bary_corr")) / 864e11
        orbit = {name: own[name].to_numpy() for name in own}
        added = along_scan_mas(days - DAYS_FROM_2010_TO_EPOCH, numbers_of(rows, "scan_pos_angle")[at_af5], orbit)
        added += rng.normal(0, shared_mas, len(own)) + (rng.random(len(own)) < 0.005) * rng.normal(0, 10, len(own))
        pq.write_table(with_column(rows, "centroid_pos_al", added[:, None].__add__), path)
    return epochs, truth


def as_frame(table):
    return table[[name for name in table.colnames if name != "corr_vec"]].to_pandas().set_index("source_id")


def score(found, truth):
    """Return the figures of the manual's table. A clear orbit is 5 times a transit's noise, and under 1,500 days."""
    found = found.loc[truth.index]

    def pulls(name):
        return (found[name] - truth[name]) / found[f"{name}_error"]

    kind, is_single = found["nss_solution_type"], truth["kind"].eq("star") & ~truth["is_binary"]
    is_right = (kind == "Orbital") & ((pulls("period").abs() < 4) | (abs(found["period"] / truth["period"] - 1) < 0.02))
    is_clear, is_long = (truth["snr"] > 5) & (truth["period"] < 1500), truth["is_binary"] & (truth["period"] > 1500)
    return {
        "false alarms": (kind != "Single")[is_single].mean(),
        "clear orbits found": is_right[is_clear].mean(),
        "all orbits found": is_right[truth["is_binary"]].mean(),
        "wrong periods": (~is_right)[kind == "Orbital"].mean(),
        "scatter": {
            "singles' parallax": robust_scatter(pulls("parallax")[is_single]),
            "long periods' parallax": robust_scatter(pulls("parallax")[is_long]),
            **{
                name: robust_scatter(pulls(name)[is_clear & is_right])
                for name in ("parallax", "period", "eccentricity", "a0", "inclination")
            },
        },
    }
