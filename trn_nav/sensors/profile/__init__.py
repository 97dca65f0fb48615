"""Ranges against a known map: each is traced to it, and a wide start is found from the profile flown."""
