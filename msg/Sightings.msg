# The markers or beacons seen in one sweep. Every array has one entry, or one row, for each.
# A sensor that publishes this may leave every array but the positions empty.

uint8 POSITIONS_COLUMNS=3

std_msgs/Header header  # frame_id is the sensor's frame
float64[] positions     # m, rows of x, y, z in that frame, each at its own time
float64[] offsets       # those times, in seconds after the stamp
float64[] range_rates   # m/s, positive receding; NaN where there is no Doppler
float64[] rate_sigmas   # m/s, of those
int64[] ids             # the landmark's id where the sensor knows it, and else -1
