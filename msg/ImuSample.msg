# A checked IMU reading in SI units and the body's axes, still measured at the IMU's own place.
# Internal: from imu_ingest to the estimator.

builtin_interfaces/Time stamp
string frame               # the IMU's own
string body_frame
geometry_msgs/Pose mount   # the IMU in the body
float64[3] angular_rate    # rad/s
float64[3] specific_force  # m/s^2; +g upward at rest
float64 gyro_noise         # rad/s/sqrt(Hz) since the sample before; larger across a gap
float64 accel_noise        # m/s^2/sqrt(Hz), likewise
bool averaged              # whether rate and force are means since the sample before
