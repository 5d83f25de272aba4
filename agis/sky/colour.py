"""The colour that the chromaticity calibration works with."""

import numpy as np


def effective_wavenumber(bp_minus_rp_mag: np.ndarray) -> np.ndarray:
    """Return ν_eff in µm⁻¹, NaN where the colour is (Lindegren et al. 2018, Eq. 2)."""
    cubic = np.polynomial.polynomial.polyval(bp_minus_rp_mag, (0.331, 0.572, -0.014, 0.045))
    return 2.0 - 1.8 / np.pi * np.arctan(cubic)
