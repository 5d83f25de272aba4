"""What is assumed of the instrument's parameters before the observations are seen."""

from typing import NamedTuple

import numpy as np

from agis.instrument.mission import ALONG_SCAN_AXIS, Mission
from agis.numerics.spline import band_times
from agis.settings.solution import SolutionOptions

FROZEN_WEIGHT = 1e30


class ParameterPrior(NamedTuple):
    """Gaussian priors, which are independent but for `smoothness`."""

    mean_mas: np.ndarray
    weight: np.ndarray
    smoothness: np.ndarray | None = None  # a band of further weights on the along-scan attitude, about zero

    @classmethod
    def weak(cls, mission: Mission, options: SolutionOptions) -> "ParameterPrior":
        """Return priors about the nominal instrument, which carry thin knots and degenerate terms."""
        sigma_mas = np.empty(mission.n_parameters)
        parts = mission.parts(sigma_mas)
        parts.attitude[:] = options.attitude.prior_mas
        parts.calibration[:] = mission.calibration.per_parameter([e.prior_mas for e in mission.calibration.effects])
        parts.spin[:] = options.spin.prior_mas
        return cls(np.zeros(mission.n_parameters), sigma_mas**-2)

    @classmethod
    def frozen(cls, mission: Mission) -> "ParameterPrior":
        """Return priors that hold every parameter at zero."""
        return cls(np.zeros(mission.n_parameters), np.full(mission.n_parameters, FROZEN_WEIGHT))

    @property
    def is_frozen(self) -> np.ndarray:
        return self.weight >= FROZEN_WEIGHT

    def times(self, mission: Mission, step_mas: np.ndarray) -> np.ndarray:
        """Return the priors' part of the normal matrix times a step."""
        product = self.weight * step_mas
        if self.smoothness is not None:
            along_mas = mission.parts(step_mas).attitude[:, ALONG_SCAN_AXIS]
            mission.parts(product).attitude[:, ALONG_SCAN_AXIS] += band_times(self.smoothness, along_mas)
        return product

    def freeing_only(self, free: np.ndarray, parameters_mas: np.ndarray) -> "ParameterPrior":
        """Return priors about the given parameters that hold all but the free ones fixed."""
        return ParameterPrior(parameters_mas, np.where(free, self.weight, FROZEN_WEIGHT))
