# A RoboSense, under rslidar_sdk. Build that with POINT_TYPE XYZIRT: its default points have no times.
# Name the IMU in topics.imu: your own, or rslidar_imu_data if the lidar has one built in and the driver is
# built with ENABLE_IMU_DATA_PARSE. Give both mounts on /tf_static or in mounts.
topics:
  points: rslidar_points
