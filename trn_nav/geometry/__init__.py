"""Rotations and rigid poses. Quaternions are Hamilton, stored xyzw."""
