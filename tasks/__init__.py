"""One module per step: load, call the science, store, record."""
