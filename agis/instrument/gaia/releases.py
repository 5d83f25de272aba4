"""Gaia's data releases: the span of their observations, their reference epochs, and their long gaps.

The gaps are those of more than one revolution (six hours) in ESA's lists for the astrometry, in revolutions of
on-board mission time. The lists were read in the copies that two packages keep: `astrometric_gaps_gaiadr2_08252020.csv`
in HTOF (github.com/gmbrandt/HTOF), and `astrometric_gaps_gaiadr3.csv` in gaiaunlimited (github.com/gaia-unlimited).
No list for the time after DR3's end was found in public, so DR4 and DR5 have DR3's gaps and no later ones.
"""

from typing import NamedTuple

import numpy as np

from agis.constants import ns_of_obmt
from agis.errors import InputError
from agis.instrument.gaia.scanning_law import LAW_END_NS, NOMINAL_LAW_START_NS, ns_of_jd
from agis.numerics import intervals

_DR2_GAPS = (
    (1316.368, 1389.113),  # decontamination
    (1653.560, 1656.023),  # antenna
    (1820.691, 1823.857),  # antenna
    (1907.712, 1910.519),  # unknown
    (2094.003, 2095.569),  # data handling unit
    (2179.125, 2191.000),  # software update
    (2192.251, 2195.218),  # data handling unit
    (2324.900, 2401.559),  # decontamination
    (2405.966, 2408.643),  # ground station
    (2408.936, 2409.968),  # video processing unit
    (2524.479, 2533.919),  # decompression software
    (2574.640, 2576.308),  # refocus
    (3045.108, 3048.185),  # data handling unit
    (3603.250, 3605.235),  # micro-propulsion
)
_DR3_GAPS = (
    (1088.120, 1090.200),  # video processing unit
    (1220.400, 1225.200),  # video processing unit
    (1316.490, 1389.113),  # decontamination
    (1653.800, 1660.000),  # antenna
    (1820.900, 1830.000),  # antenna
    (2094.000, 2099.000),  # data handling unit
    (2179.125, 2191.000),  # software update
    (2192.252, 2195.218),  # data handling unit
    (2238.000, 2242.000),  # software test
    (2322.300, 2401.559),  # decontamination
    (2405.967, 2408.643),  # ground station
    (2408.935, 2409.968),  # video processing unit
    (2954.200, 2958.000),  # eclipse by the Moon
    (3045.133, 3049.000),  # data handling unit
    (3603.250, 3605.227),  # attitude control
    (3646.800, 3650.000),  # eclipse by the Moon
    (3663.700, 3667.000),  # eclipse by the Moon
    (4074.210, 4076.063),  # data handling unit
    (4112.463, 4180.000),  # decontamination
    (4271.753, 4275.200),  # antenna
    (4477.441, 4481.000),  # antenna
    (4512.502, 4515.000),  # antenna
    (4545.144, 4548.000),  # antenna
    (5078.547, 5080.600),  # station keeping
)
FIRST_OBSERVATION_NS = ns_of_obmt(1078.38)  # 2014-07-25 10:31 TCB
# DR2 and DR3 left this month of ecliptic-pole scanning out, and DR4's pre-release uses none of its transits.
FIRST_MONTH_NS = FIRST_OBSERVATION_NS, NOMINAL_LAW_START_NS
_DR2_END_OBMT = 3750.56  # 2016-05-23 11:36
GAPS_KNOWN_UNTIL_NS = ns_of_jd(2457901.8656)  # 2017-05-28 08:46, the end of DR3


class Release(NamedTuple):
    name: str
    end_ns: int
    reference_epoch: float
    gaps_obmt: tuple[tuple[float, float], ...]

    @property
    def span_ns(self) -> tuple[int, int]:
        return FIRST_OBSERVATION_NS, self.end_ns

    @property
    def gaps_ns(self) -> np.ndarray:
        return intervals.merged(map(ns_of_obmt, gap) for gap in self.gaps_obmt)


# A span may be stretched past DR2's end, and then has the later gaps too.
_AFTER_DR2 = tuple(gap for gap in _DR3_GAPS if gap[0] > _DR2_END_OBMT)
DR2 = Release("dr2", ns_of_obmt(_DR2_END_OBMT), 2015.5, _DR2_GAPS + _AFTER_DR2)
DR3 = Release("dr3", GAPS_KNOWN_UNTIL_NS, 2016.0, _DR3_GAPS)
DR4 = Release("dr4", ns_of_jd(2458869.4177), 2017.5, _DR3_GAPS)  # to 2020-01-20 22:01
# DR5's epoch is our own choice: the whole year nearest the middle of its data.
DR5 = Release("dr5", LAW_END_NS, 2020.0, _DR3_GAPS)
RELEASES = {release.name: release for release in (DR2, DR3, DR4, DR5)}


def release_named(name: str) -> Release:
    if (key := str(name).lower().replace("edr3", "dr3")) not in RELEASES:
        raise InputError(f"The release must be one of {', '.join(RELEASES)}, not {name!r}.")
    return RELEASES[key]
