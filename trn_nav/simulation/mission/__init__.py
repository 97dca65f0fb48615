"""A user's own mission: a scenario file, and the flights that it describes."""
