"""Velocity from range rates alone: of a whole cloud, or of a few fixed beams."""
