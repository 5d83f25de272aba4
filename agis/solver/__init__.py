"""The least-squares solutions: one source at a time, and all together."""
