"""Proper directions, against ERFA."""

import erfa
import numpy as np
import pytest

from agis.constants import MAS_PER_RAD, NS_PER_DAY, NS_PER_YEAR, RAD_PER_MAS, epoch_ns
from agis.published.gaia_source import other_coordinates
from agis.sky import ephemeris
from agis.sky.colour import effective_wavenumber
from agis.sky.coordinates import corrected, difference, nearest_within, ra_dec_deg
from agis.sky.source_model import Motions, Sightings, proper_directions

EPOCH_NS = epoch_ns(2015.5)
NAMES = [name for name, _, _ in ephemeris.BODIES]


def erfa_proper_direction(astrometry, radial_velocity, time_ns, observer):
    ra, dec = np.radians(astrometry[:, :2].T)
    parallax, pmra, pmdec = astrometry[:, 2:].T
    years = (time_ns - EPOCH_NS) / NS_PER_YEAR
    motion = RAD_PER_MAS * pmra / np.cos(dec), RAD_PER_MAS * pmdec
    coordinate = erfa.pmpx(ra, dec, *motion, parallax / 1000, radial_velocity, years, observer[:, :3])

    states = ephemeris.body_states(time_ns)
    bodies = np.zeros(states.shape[:2], dtype=erfa.dt_eraLDBODY)
    bodies["bm"], bodies["dl"] = [1 / ratio for _, _, ratio in ephemeris.BODIES], 3e-10
    bodies["pv"]["p"], bodies["pv"]["v"] = states[..., :3], states[..., 3:]
    natural = erfa.ldn(bodies, observer[:, :3], coordinate)

    beta = observer[:, 3:] / erfa.DC
    sun_au = np.linalg.norm(observer[:, :3] - states[:, ephemeris.SUN, :3], axis=1)
    return erfa.ab(natural, beta, sun_au, np.sqrt(1 - np.sum(beta**2, axis=1)))


def observer_near_l2(rng, n):
    time_ns = EPOCH_NS + rng.integers(-300 * NS_PER_DAY, 300 * NS_PER_DAY, n)
    return time_ns, 1.01 * ephemeris.body_states(time_ns)[:, NAMES.index("Earth")]


def miss_uas(astrometry, radial_velocity, time_ns, observer):
    motions = Motions.of(astrometry, radial_velocity, EPOCH_NS)
    sightings = Sightings(np.arange(len(time_ns), dtype=np.int32), time_ns, observer)
    ours = proper_directions(motions, sightings, ephemeris.solar_system(time_ns.min(), time_ns.max()))
    theirs = erfa_proper_direction(astrometry, radial_velocity, time_ns, observer)
    return 1000 * MAS_PER_RAD * np.linalg.norm(ours - theirs, axis=1)


def test_proper_directions_agree_with_erfa_for_fast_nearby_stars_all_over_the_sky():
    rng, n = np.random.default_rng(1), 5000
    time_ns, observer = observer_near_l2(rng, n)
    direction = rng.normal(size=(n, 3))
    astrometry = np.c_[*ra_dec_deg(direction), rng.uniform(0, 770, n), rng.normal(0, 5000, (n, 2))]
    # No telescope looks at the Sun; Gaia stays 45° from it.
    visible = np.vecdot(direction, observer[:, :3]) / np.linalg.norm(direction, axis=1) > -0.8
    assert miss_uas(astrometry, rng.normal(0, 150, n), time_ns, observer)[visible].max() < 0.1


@pytest.mark.parametrize("planet", ["Jupiter", "Saturn", "Uranus", "Neptune"])
def test_proper_directions_agree_with_erfa_next_to_a_planet(planet):
    rng, n = np.random.default_rng(2), 300
    time_ns, observer = observer_near_l2(rng, n)
    to_planet = ephemeris.body_states(time_ns)[:, NAMES.index(planet), :3] - observer[:, :3]
    astrometry = np.c_[*ra_dec_deg(to_planet), np.zeros((n, 3))]
    astrometry[:, 1] += 0.05
    assert miss_uas(astrometry, np.zeros(n), time_ns, observer).max() < 0.1


def test_the_ephemeris_is_astropys():
    from astropy.coordinates import get_body_barycentric
    from astropy.time import Time

    states = ephemeris.body_states(np.array([EPOCH_NS]))[0]
    for name, state in zip(NAMES, states, strict=True):
        theirs = get_body_barycentric(name.lower(), Time(2015.5, format="jyear", scale="tcb"), ephemeris="builtin")
        assert state[:3] == pytest.approx(theirs.xyz.to_value("au"), abs=1e-10)


def test_a_correction_can_cross_the_pole():
    start = np.array([[10.0, 90 - 2 / 3.6e6, 1.0, 3.0, 4.0]])
    moved = corrected(start, np.array([[0.0, 5.0, 0.5, 0.0, 0.0]]))
    assert moved[0] == pytest.approx([190.0, 90 - 3 / 3.6e6, 1.5, -3.0, -4.0], abs=1e-6)
    assert difference(moved, start)[0] == pytest.approx([0, 5, 0.5, 0, 0], abs=1e-6)


def test_effective_wavenumber_follows_the_papers_formula():
    assert effective_wavenumber(np.array([0.0, 1.0])) == pytest.approx([1.81685, 1.56954], abs=1e-5)
    assert effective_wavenumber(np.array([-50.0, 50.0])) == pytest.approx([2.9, 1.1], abs=1e-3)


def test_a_target_matches_only_its_nearest_source_and_across_zero_ra():
    def positions(*ra_arcsec):
        return np.array([(ra / 3600 % 360, 0.0) for ra in ra_arcsec], dtype=[("ra", float), ("dec", float)])

    assert nearest_within(positions(0.5, -0.2, 100), positions(102, 0.1), 1.0).tolist() == [-1, 1, -1]


@pytest.mark.filterwarnings("ignore::astropy.units.UnitsWarning")
def test_galactic_and_ecliptic_coordinates_are_the_archives(real_data):
    from astropy.table import Table

    archive = Table.read(real_data / "catalogues" / "gdr2_sm.fits").filled().as_array()
    for name, values in other_coordinates(archive).items():
        assert np.median(np.abs(values - archive[name])) * 3.6e6 < 0.05, name
