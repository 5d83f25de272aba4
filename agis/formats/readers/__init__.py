"""A reader for each format. `agis.formats.reading` picks among them."""
