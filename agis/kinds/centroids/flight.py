"""What the observation equations of CCD centroids need besides the instrument's parameters."""

from dataclasses import dataclass

from agis.instrument.basic_angle import BasicAngleCorrector
from agis.instrument.corrective import CorrectiveAttitude
from agis.instrument.mission import Mission
from agis.numerics.track import Track
from agis.sky.ephemeris import SolarSystem


@dataclass(frozen=True)
class Flight(Mission):
    """Where the satellite was and how it pointed, with the correctors of step 1. All is fixed while solving."""

    start_attitude: Track
    orbit: Track
    bodies: SolarSystem
    basic_angle: BasicAngleCorrector
    corrective: CorrectiveAttitude
