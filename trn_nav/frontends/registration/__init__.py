"""Scan-to-map registration: point-to-plane ICP against a bounded map of voxel planes."""
