"""Simulated flights with known truth. Nothing here shares a motion or measurement model with the filter."""
