"""Finding the corrective attitude from the observations alone (Lindegren et al. 2018, Sect. 3.2)."""
