"""The reasons and the warnings' keys that one module puts in a tally and another looks for there.

It imports nothing, so that reports can be worded without loading any stage.
"""

THINNED = "thinned to 50 Hz"
TOO_SOON = "within a second of the last"
ENOUGH_FIXES = "enough at this keyframe"
NO_MARKER = "no marker in view"
SPARE = (THINNED, TOO_SOON, ENOUGH_FIXES, NO_MARKER)  # such data was not needed, or had nothing to tell

CORRUPT = "corrupt message"
TOO_FEW_POINTS = "too few points"
BEFORE_IMU = "arrived before the IMU"
UNUSABLE_TIMES = "point times unusable"

# The keys of warnings.
NO_TIMES, BAD_TIMES, FOREIGN_TIMES = "points.no_times", "points.bad_times", "points.foreign_times"
DOPPLER_NOT_RIGID = "doppler not rigid"
