"""Speed comparisons, run by `make bench`."""
