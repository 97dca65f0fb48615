# What a measurement left behind, fused or not, once late data can no longer change it.

builtin_interfaces/Time stamp
string source         # the input, as diagnostics name it
float64[] innovation  # measured less predicted; fewer rows than usual where the sensor was partly blind
float64[] variance    # the diagonal of the innovation's covariance
float64 nis           # the normalised innovation squared
float64 gate          # the largest NIS that is fused
bool fused
string reason         # why not; empty if fused
