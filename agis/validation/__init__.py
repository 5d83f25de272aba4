"""The validation report: Sect. 5 and Appendices B and C of Lindegren et al. 2018, for any catalogue."""
