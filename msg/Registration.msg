# Where a scan fits in the local map. Internal: the estimator fuses it relative to the map's keyframe.
# It carries information and not covariance, since a tunnel or a plain says nothing along some directions.
# Matrices are 6x6 and row-major: translation, then rotation, both in the map's axes.

builtin_interfaces/Time stamp
string frame                      # the sensor's
int64 map_id
geometry_msgs/Pose pose           # the sensor in the map
float64[36] information           # zero along the directions that the scene does not show
bool inserted                     # whether the scan joined the map, and the next three fields apply
geometry_msgs/Pose inserted_pose  # the pose at which it did
float64[36] share                 # how much of the map in view now comes from this scan
float64[36] drift                 # the covariance that the map gained by it
bool keyframe                     # whether to reset the filter's node frame here
