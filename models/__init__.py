"""The PostgreSQL catalogue, and the settings of a run."""
