"""General numerical tools: vectors, interpolation, splines and matrices."""
