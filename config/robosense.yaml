# A RoboSense, under rslidar_sdk. Build that with POINT_TYPE XYZIRT: its default points have no times.
# The IMU is your own: name it in topics.imu, and give both mounts on /tf_static or in mounts.
topics:
  points: rslidar_points
