"""The error-state MEKF, relative to a keyframe, with rewind and replay. It names no sensor."""
