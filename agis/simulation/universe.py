"""The simulated sources: their truth, and the imperfect lists of them that a delivery brings."""

from typing import NamedTuple

import numpy as np

from agis.constants import GALACTIC_CENTRE, GALACTIC_POLE, MAS_PER_DEG
from agis.instrument.observations import SOURCE
from agis.settings.simulation import SimulationOptions
from agis.sky.colour import effective_wavenumber
from agis.sky.coordinates import DEC, PARAMETERS, RA, astrometry_of, corrected, ra_dec_deg, triad
from agis.sky.frame import Frame

# Magnitude edges, and the share of stars between them.
_MAGNITUDE_EDGES = (6.0, 9.0, 11.0, 13.0, 16.0, 19.0, 21.3)
_MAGNITUDE_SHARES = {"even": (0.02, 0.08, 0.33, 0.37, 0.14, 0.06), "faint": (0.002, 0.01, 0.058, 0.2, 0.43, 0.3)}
# Parallax, proper motion, radial velocity and G like those of Barnard's and Kapteyn's stars.
_FAST_STARS = ((547.5, -802.8, 10362.5, -110.5, 8.2), (254.2, 6491.5, -5709.2, 245.2, 9.0))
# A rough Galaxy of our own making. Heights are |sin b|.
_DISC_SHARE_BY_MAG, _CONCENTRATION_BY_MAG = ((8, 20), (0.3, 0.85)), ((10, 20), (0.2, 1.2))
_DISC_SCALE_HEIGHT, _DUSTY_HEIGHT = 0.13, 0.15
_KM_PER_S_PER_AU_PER_YEAR = 4.74
_SHARE_WITHOUT_COLOUR = 0.04
_SHARE_NEW = 0.05
_SHARE_OF_QUASARS_IN_VLBI, _SHARE_OF_QUASARS_IN_AGN = 0.25, 0.85
CLUSTER = {"parallax": 7.4, "pmra": 20.0, "pmdec": -45.0}

ORBIT = np.dtype([("east_mas", np.complex128), ("north_mas", np.complex128), ("period_years", np.float64)])


class Universe(NamedTuple):
    """True SOURCE records. The two entries of a duplicate are one star that shares out its transits."""

    sources: np.ndarray
    kind: np.ndarray
    twin_id: np.ndarray  # the `source_id` of the other entry, or 0
    orbit: np.ndarray  # of a binary's photocentre: the real part of (east, north) × exp(2πi t / period)

    def take(self, rows: np.ndarray) -> "Universe":
        return Universe(*(column[rows] for column in self))

    def true_columns(self) -> dict[str, np.ndarray]:
        """Return the identifiers, astrometry, colours and magnitudes, for `truth.parquet`."""
        return {name: self.sources[name] for name in ("source_id", *PARAMETERS, "nu_eff", "phot_g_mean_mag")}


def make_universe(options: SimulationOptions, rng: np.random.Generator) -> Universe:
    n = options.sources
    pairs = min(options.duplicate_pairs, n // 20)
    counts = {
        "duplicate": 2 * pairs,
        "fast": len(_FAST_STARS),
        "quasar": round(options.quasar_share * n),
        "binary": round(options.binary_share * n),
        "sparse": round(options.sparse_share * n),
    }
    kind = np.repeat([*counts, "star"], [*counts.values(), n - sum(counts.values())])
    sources = _stars(n, _MAGNITUDE_SHARES[options.magnitudes], rng)

    quasar = kind == "quasar"
    sources["phot_g_mean_mag"][quasar] = rng.uniform(15, 19.5, quasar.sum())
    for name in ("parallax", "pmra", "pmdec"):
        sources[name][quasar] = 0
    if options.sky == "galaxy":
        sources["ra"][:-1], sources["dec"][:-1] = _galactic_positions(sources["phot_g_mean_mag"][:-1], quasar[:-1], rng)
    if options.acceleration_mas_per_year:
        east, north, _ = triad(sources["ra"], sources["dec"])
        for name, axis in (("pmra", east), ("pmdec", north)):
            sources[name][quasar] = options.acceleration_mas_per_year * (axis[quasar] @ GALACTIC_CENTRE)
    fast_columns = "parallax", "pmra", "pmdec", "radial_velocity", "phot_g_mean_mag"
    for name, values in zip(fast_columns, zip(*_FAST_STARS, strict=True), strict=True):
        sources[name][kind == "fast"] = values

    colour_mag = np.where(quasar, rng.normal(0.6, 0.2, n), rng.gamma(5, 0.27, n) - 0.1)
    sources["phot_bp_mean_mag"] = sources["phot_g_mean_mag"] + 0.45 * colour_mag
    sources["phot_rp_mean_mag"] = sources["phot_g_mean_mag"] - 0.55 * colour_mag
    sources["nu_eff"] = effective_wavenumber(colour_mag)

    sources[1 : 2 * pairs : 2] = sources[: 2 * pairs : 2]
    sources["source_id"] = rng.choice(2**62, n, replace=False) + 1
    twin_id = np.zeros(n, dtype=np.int64)
    twin_id[: 2 * pairs] = sources["source_id"][np.arange(2 * pairs) ^ 1]
    return Universe(sources, kind, twin_id, _orbits(kind == "binary", rng))


def gather_in_a_patch(universe: Universe, radius_deg: float, rng: np.random.Generator) -> np.ndarray:
    """Move all sources into a random patch, make a cluster of every second star, and mark its members."""
    sources, n = universe.sources, len(universe.sources)
    east, north, middle = triad(rng.uniform(0, 360, 1), np.degrees(np.arcsin(rng.uniform(-1, 1, 1))))
    offset = np.tan(np.radians(radius_deg)) * np.sqrt(rng.random((n, 1))) * np.exp(2j * np.pi * rng.random((n, 1)))
    sources["ra"], sources["dec"] = ra_dec_deg(middle + offset.real * east + offset.imag * north)
    is_member = np.isin(universe.kind, ("star", "binary")) & (np.arange(n) % 2 == 0)
    for name, value in CLUSTER.items():
        sources[name][is_member] = value
    return is_member


def _stars(n: int, magnitude_shares: tuple[float, ...], rng: np.random.Generator) -> np.ndarray:
    stars = np.zeros(n, dtype=SOURCE)
    stars["ra"], stars["dec"] = rng.uniform(0, 360, n), np.degrees(np.arcsin(rng.uniform(-1, 1, n)))
    stars["dec"][-1] = 90 - 5000 / MAS_PER_DEG  # where careless spherical coordinates break
    stars["phot_g_mean_mag"] = np.interp(rng.random(n), np.cumsum((0, *magnitude_shares)), _MAGNITUDE_EDGES)
    stars["parallax"] = 10 ** rng.normal(0.1 - 0.08 * (stars["phot_g_mean_mag"] - 14), 0.35)
    for name in ("pmra", "pmdec"):
        stars[name] = stars["parallax"] * rng.normal(0, 25, n) / _KM_PER_S_PER_AU_PER_YEAR
    return stars


def _galactic_positions(
    g_mag: np.ndarray, is_quasar: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Crowd stars towards the plane and the centre of the Galaxy, the faint ones most. Its dust hides quasars."""
    n = len(g_mag)
    in_disc = ~is_quasar & (rng.random(n) < np.interp(g_mag, *_DISC_SHARE_BY_MAG))
    height = np.where(in_disc, rng.exponential(_DISC_SCALE_HEIGHT, n) % 1, rng.uniform(is_quasar * _DUSTY_HEIGHT, 1))
    longitude = rng.vonmises(0, in_disc * np.interp(g_mag, *_CONCENTRATION_BY_MAG))
    in_plane = np.sqrt(1 - height**2)
    galactic = np.c_[in_plane * np.cos(longitude), in_plane * np.sin(longitude), rng.choice([-1, 1], n) * height]
    return ra_dec_deg(galactic @ np.array([GALACTIC_CENTRE, np.cross(GALACTIC_POLE, GALACTIC_CENTRE), GALACTIC_POLE]))


def _orbits(is_binary: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    n = len(is_binary)
    orbit = np.zeros(n, dtype=ORBIT)
    orbit["period_years"] = rng.uniform(0.05, 0.7, n)
    for name in ("east_mas", "north_mas"):
        orbit[name] = is_binary * rng.uniform(0.6, 2.5, n) * np.exp(2j * np.pi * rng.random(n))
    return orbit


def _scattered(astrometry: np.ndarray, sigma_mas: np.ndarray | float, rng: np.random.Generator) -> np.ndarray:
    return corrected(astrometry, sigma_mas * rng.normal(size=astrometry.shape))


def start_sources(universe: Universe, frame: Frame, rng: np.random.Generator) -> np.ndarray:
    """Return SOURCE records with errors of a few mas, in a wrong frame. Some are new, and some lack a colour."""
    sources, n = universe.sources.copy(), len(universe.sources)
    start = _scattered(frame.turn(astrometry_of(sources)), np.array([3.0, 3.0, 2.0, 2.0, 2.0]), rng)
    is_new = rng.random(n) < _SHARE_NEW
    start[is_new, DEC + 1 :] = np.nan
    for name, values in zip(PARAMETERS, start.T, strict=True):
        sources[name] = values
    sources["radial_velocity"][sources["radial_velocity"] == 0] = np.nan
    no_colour = rng.random(n) < _SHARE_WITHOUT_COLOUR
    sources["phot_bp_mean_mag"][no_colour] = sources["phot_rp_mean_mag"][no_colour] = np.nan
    return sources


def vlbi_columns(universe: Universe, options: SimulationOptions, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Return radio positions of some quasars; a few of them lie milliarcseconds off the optical centre."""
    quasars = universe.sources[universe.kind == "quasar"]
    astrometry = astrometry_of(quasars[: round(_SHARE_OF_QUASARS_IN_VLBI * len(quasars))])
    off_centre = rng.random((len(astrometry), 1)) < options.interloper_share
    radio = _scattered(astrometry, np.where(off_centre, 3.0, options.noise * options.vlbi_error_mas), rng)
    error_mas = np.full(len(radio), options.vlbi_error_mas)
    return {"ra": radio[:, RA], "dec": radio[:, DEC], "ra_error": error_mas, "dec_error": error_mas}


def agn_columns(universe: Universe, options: SimulationOptions, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Return infrared positions of most quasars, and of some stars taken for quasars."""
    quasars, stars = (universe.sources[universe.kind == kind] for kind in ("quasar", "star"))
    quasars = quasars[rng.random(len(quasars)) < _SHARE_OF_QUASARS_IN_AGN]
    listed = np.concatenate([quasars, stars[: round(options.interloper_share * len(quasars))]])
    infrared = _scattered(astrometry_of(rng.permutation(listed)), 100.0, rng)
    return {"ra": infrared[:, RA], "dec": infrared[:, DEC]}
