"""Finding and following the vehicle in a known map."""
