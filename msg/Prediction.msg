# A sensor's path in the frame of the registration's map; the world's until that map is anchored.
# Internal: the answer to a PredictionRequest.

uint8 PATH_COLUMNS=7

builtin_interfaces/Time stamp      # the request's
string refusal                     # why there is no prediction; empty if there is one
bool inertial                      # the request's
bool anchored                      # whether the filter holds a keyframe of this map
geometry_msgs/Pose pose            # the sensor in the map at the stamp
float64[36] covariance             # of that pose; if inertial, of the oldest velocity and of gravity
geometry_msgs/Pose world_from_map  # the map in the world
float64[36] world_covariance       # of the sensor's pose in the world
float64[] offsets                  # seconds after the stamp, increasing
float64[] path                     # the sensor in the map at those times: rows of x, y, z, qx, qy, qz, qw
