"""The MEKF stage, and the wiring that runs all stages in one process."""
