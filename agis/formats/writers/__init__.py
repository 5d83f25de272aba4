"""A writer for each format. `agis.formats.writing` picks among them."""
