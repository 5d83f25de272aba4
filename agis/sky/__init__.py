"""Where a source appears: its motion, the solar system, and the celestial frame."""
