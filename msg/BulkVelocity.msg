# A Doppler sensor's own velocity, from the returns of one cloud that agree on a rigid motion.
# It carries information and not covariance, since returns that lie in a plane say nothing across it.
# All is in the sensor's axes, and matrices are row-major.

std_msgs/Header header                 # the mean time of those returns, and the sensor's frame
geometry_msgs/Vector3 velocity         # m/s, from this cloud alone. This is what the filter fuses.
float64[9] information                 # 3x3, zero along a direction that no return shows
geometry_msgs/Vector3 window_velocity  # m/s, from the last `bulk_velocity.frames` clouds
geometry_msgs/Vector3 angular_rate     # rad/s, as far as those clouds show it
float64[36] window_information         # 6x6 of those two, rank-deficient where they are not seen
float64 condition                      # the condition number of the window's fit
int64 returns                          # of this cloud
int64 inliers                          # those of them that agree
