"""Units and physical constants, each with its source."""

import math

RAD_PER_MAS = math.pi / 648_000_000
MAS_PER_RAD = 648_000_000 / math.pi
MAS_PER_DEG = 3_600_000.0

NS_PER_S = 1_000_000_000
S_PER_DAY = 86_400
NS_PER_DAY = S_PER_DAY * NS_PER_S
NS_PER_YEAR = 31_557_600 * NS_PER_S  # Julian

# Times count from 2010-01-01T00:00:00 TCB, as in Gaia's epoch astrometry.
TIME_ORIGIN_JD = 2455197.5
TIME_ORIGIN_YEAR = 2010.0

KM_PER_AU = 149_597_870.7  # IAU 2012 Resolution B2
LIGHT_KM_PER_S = 299_792.458
LIGHT_AU_PER_DAY = LIGHT_KM_PER_S * S_PER_DAY / KM_PER_AU
LIGHT_YEARS_PER_AU = 1 / (LIGHT_AU_PER_DAY * 365.25)
AU_PER_YEAR_PER_KM_PER_S = 365.25 * S_PER_DAY / KM_PER_AU
SUN_SCHWARZSCHILD_RADIUS_AU = 1.97412574336e-8  # ERFA's SRS

# The north Galactic pole and the Galactic centre in ICRS (Hipparcos catalogue, Vol. 1, Eq. 1.5.11).
GALACTIC_POLE = (-0.8676661490, -0.1980763734, 0.4559837762)
GALACTIC_CENTRE = (-0.0548755604, -0.8734370902, -0.4838350155)

# Lindegren et al. 2018, Sect. 3.3: the calibration's reference source.
REFERENCE_NU_EFF_PER_UM = 1.6
REFERENCE_G_MAG = 13.0
WINDOW_CLASSES = 3
# The amplitude of the across-scan rate in the nominal scanning law, which is the unit of the factor `ac_rate`.
AC_RATE_UNIT_MAS_PER_S = 173.0

# Lindegren et al. 2018, Sect. 4.3: the gap that parts two visibility periods.
VISIBILITY_GAP_DAYS = 4.0

# Lindegren et al. 2018, Sect. 5.3: the 10 to 90% range of a normal distribution, in standard deviations.
RSE_PER_INTERDECILE_RANGE = 0.390152


def epoch_ns(julian_year: float) -> int:
    """Return a Julian epoch (TCB) in nanoseconds since the time origin."""
    return round((julian_year - TIME_ORIGIN_YEAR) * NS_PER_YEAR)


def ns_of_obmt(revolutions: float) -> int:
    """Return an on-board mission time in nanoseconds, to the second (Lindegren et al. 2018, Eq. 1)."""
    return epoch_ns(2015.0) + round((revolutions - 1717.6256) * 21_600) * NS_PER_S
