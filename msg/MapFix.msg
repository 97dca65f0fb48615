# Where a scan fits in the known map. Internal: from localisation to the estimator.
# Matrices are 6x6 and row-major: translation, then rotation.

builtin_interfaces/Time stamp
string frame              # the sensor's
geometry_msgs/Pose pose   # the sensor in the map
float64[36] information   # for the sensor's noise alone; zero along the directions that are not seen
float64[36] patch         # the pose's error for each of six unit errors of the posts in view
float64 travel            # the patch errors of two fixes are correlated by exp(-|the difference in this|)
float64 sigma             # m, of the map's shift on each axis
bool searched             # whether it is the only match in a wide search
