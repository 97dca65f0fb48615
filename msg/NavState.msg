# The whole estimate at an instant that late data can no longer change.
# It trails the live odometry by `filter.buffer` seconds.

std_msgs/Header header                 # frame_id is the world: `map` with landmarks or a known map, else `odom`
string body_frame
geometry_msgs/Pose pose                # the body in the world
geometry_msgs/Vector3 velocity         # m/s, of the body's origin, in the world's axes
geometry_msgs/Vector3 angular_rate     # rad/s, in the body's axes
geometry_msgs/Vector3 gyro_bias        # rad/s, in the body's axes
geometry_msgs/Vector3 accel_bias       # m/s^2, in the body's axes

# Row-major 9x9: position, attitude, velocity, all in the world's axes.
# The uncertainty of past keyframes is included.
float64[81] covariance
float64[9] angular_rate_covariance     # row-major 3x3

geometry_msgs/Pose odom                # the odom frame in the world; it takes up the jumps of absolute fixes
