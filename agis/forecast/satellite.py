"""The simulated satellite's design: timeline, focal plane, orbit, and how it treats each magnitude."""

from collections.abc import Iterable
from itertools import product
from pathlib import Path

import numpy as np
from scipy.interpolate import make_interp_spline

from agis.constants import NS_PER_DAY, NS_PER_S, ns_of_obmt
from agis.forecast.flight_files import read_orbit
from agis.instrument.focal_plane import LINE, FocalPlane
from agis.instrument.gaia.design import (
    FIELD_OFFSET_ARCSEC,
    MIDDLE_ROW,
    MISSING_CCD,
    MU_RANGE,
    PIXEL_AC_ARCSEC,
    ROW_PITCH_ARCSEC,
    ROWS,
    STRIPS,
    gaia_instrument,
    row_centre_arcsec,
    ungated_eta_arcsec,
)
from agis.instrument.gaia.releases import DR2, FIRST_MONTH_NS, Release
from agis.instrument.gaia.scanning_law import NOMINAL_LAW_START_NS
from agis.instrument.manifest import Manifest, Timeline
from agis.kinds.centroids.delivery import Samples
from agis.numerics import intervals
from agis.sky.ephemeris import BODIES, SUN, body_states

_PIXEL_AL_ARCSEC = 0.0589
_LINE_S = 0.0009828
# Gate, the lines it integrates, and the magnitude below which it takes over from the one before.
_GATES = (
    (0, 4494, np.inf),
    (12, 2900, 12.3),
    (11, 2048, 11.8),
    (10, 1024, 11.0),
    (9, 512, 10.2),
    (8, 256, 9.5),
    (7, 128, 8.8),
    (4, 16, 8.0),
)
_WINDOW_CLASS_LIMITS_MAG = (13.0, 16.0)
_L2_SHARE_OF_AU = 0.01
AC_OVER_AL_ERROR = 5.0


def flown_manifest(release: Release, more_gaps_ns: Iterable[Iterable[int]] = ()) -> Manifest:
    """Return the real satellite over a release's span, with its known gaps, as one granule."""
    span_ns = release.span_ns
    timeline = Timeline(
        gaps=intervals.merged([*release.gaps_ns.tolist(), *more_gaps_ns]).tolist(),
        excluded=(FIRST_MONTH_NS,),
        fine=span_ns,
        coarse=span_ns,
        precession=span_ns,
    )
    return Manifest(
        format=1,
        name=release.name,
        reference_epoch=release.reference_epoch,
        instrument=gaia_instrument(1.0),
        timeline=timeline,
    )


def manifest(
    name: str, scale: float, more_gaps_ns: Iterable[Iterable[int]] = (), granule_share: float | None = None
) -> Manifest:
    """Return DR2's span, with its first month excluded and its two long gaps. Granules thin out with the scale."""
    start_ns, end_ns = DR2.span_ns
    change_of_law = (NOMINAL_LAW_START_NS - NS_PER_DAY // 4, NOMINAL_LAW_START_NS + NS_PER_DAY // 4)
    decontaminations = [(ns_of_obmt(a), ns_of_obmt(b)) for a, b in ((1316.49, 1389.11), (2324.90, 2401.56))]

    def axis(granules_in_dr2: int, *breaks_ns: int) -> tuple[int, ...]:
        count = max(round(granules_in_dr2 * (granule_share or scale)) - len(breaks_ns), 1)
        return tuple(sorted({start_ns + (end_ns - start_ns) * k // count for k in range(count + 1)} | {*breaks_ns}))

    return Manifest(
        format=1,
        name=name,
        reference_epoch=DR2.reference_epoch,
        instrument=gaia_instrument(scale),
        timeline=Timeline(
            gaps=intervals.merged([change_of_law, *decontaminations, *more_gaps_ns]).tolist(),
            excluded=(FIRST_MONTH_NS,),
            fine=axis(243, *((a + b) // 2 for a, b in decontaminations)),
            coarse=axis(14),
            precession=axis(10),
        ),
    )


def attitude_times(timeline: Timeline, step_s: float) -> np.ndarray:
    """Return evenly spaced times. The law changes twice, within gaps that the samples run through."""
    step_ns = round(step_s * NS_PER_S)
    return np.arange(timeline.fine[0], timeline.fine[-1], step_ns)


def nearest_row(fov: np.ndarray, zeta_deg: np.ndarray, scale: float) -> np.ndarray:
    """Return the row whose middle is nearest; 0 and ROWS + 1 stand for all beyond the field."""
    zeta_arcsec = zeta_deg * 3600 * np.sqrt(scale) + fov * FIELD_OFFSET_ARCSEC
    return np.clip(MIDDLE_ROW - np.round(zeta_arcsec / ROW_PITCH_ARCSEC), 0, ROWS + 1).astype(np.int8)


def ccds_in_row(row: np.ndarray) -> np.ndarray:
    return STRIPS - (row == MISSING_CCD[0])


def focal_plane(scale: float) -> FocalPlane:
    deg_per_arcsec = 1 / 3600 / np.sqrt(scale)
    half_width_deg = (MU_RANGE[1] - MU_RANGE[0]) / 2 * PIXEL_AC_ARCSEC * deg_per_arcsec
    lines = []
    for fov, row, strip, (gate, integrated, _) in product((-1, 1), range(1, ROWS + 1), range(1, STRIPS + 1), _GATES):
        if (row, strip) != MISSING_CCD:
            eta_deg = (ungated_eta_arcsec(strip) - (4494 - integrated) / 2 * _PIXEL_AL_ARCSEC) * deg_per_arcsec
            middle_deg = row_centre_arcsec(fov, row) * deg_per_arcsec
            zeta_deg = middle_deg - half_width_deg, middle_deg + half_width_deg
            lines.append((fov, row, strip, gate, eta_deg, *zeta_deg, integrated * _LINE_S / scale))
    return FocalPlane.of(np.array(lines, dtype=LINE))


def orbit(start_ns: int, end_ns: int, file: Path | None = None) -> Samples:
    """Return the orbit in a file, or else one that keeps 1% further from the Sun than the Earth, as L2 does."""
    if file:
        return read_orbit(file, start_ns, end_ns)
    time_ns = np.arange(start_ns - 2 * NS_PER_DAY, end_ns + 3 * NS_PER_DAY, NS_PER_DAY // 4)
    states = body_states(time_ns)
    earth = states[:, [name for name, _, _ in BODIES].index("Earth")]
    position_au = (earth + _L2_SHARE_OF_AU * (earth - states[:, SUN]))[:, :3]
    days = (time_ns - time_ns[0]) / NS_PER_DAY
    return Samples(time_ns, np.c_[position_au, make_interp_spline(days, position_au, k=5)(days, nu=1)])


def gate_for(onboard_mag: np.ndarray) -> np.ndarray:
    gates, _, limits_mag = map(np.array, zip(*_GATES, strict=True))
    return gates[np.sum(onboard_mag[:, None] < limits_mag, axis=1) - 1].astype(np.int8)


def gate_delay_s(g_mag: np.ndarray) -> np.ndarray:
    """Return how much later than the ungated line a source crosses the line of its usual gate."""
    _, integrated, limits_mag = map(np.array, zip(*_GATES, strict=True))
    return (integrated[0] - integrated[np.sum(g_mag[:, None] < limits_mag, axis=1) - 1]) / 2 * _LINE_S


def window_class_for(onboard_mag: np.ndarray) -> np.ndarray:
    return np.searchsorted(_WINDOW_CLASS_LIMITS_MAG, onboard_mag).astype(np.int8)


def error_al_mas(g_mag: np.ndarray) -> np.ndarray:
    """Return the photon noise per CCD: through the three values in Sect. 2.2 of the paper, bent between."""
    return 10 ** np.interp(g_mag, (12, 15, 17, 20, 22), np.log10((0.06, 0.20, 0.55, 3.8, 17.0)))


def unmodelled_noise_mas(g_mag: np.ndarray) -> np.ndarray:
    """Return what DR2's residuals show beyond the photon noise, per CCD (Sect. 5.3 of the paper)."""
    floor_mas = np.select([g_mag < 12, g_mag < 13], [0.3, 0.25], 0.15)
    return np.maximum(floor_mas, (g_mag > 17) * np.sqrt(1.15**2 - 1) * error_al_mas(g_mag))
