"""How the satellite measures: attitude, focal plane, calibration and basic angle."""
