# A Hesai, under HesaiLidar_ROS_2.0.
# Name the IMU in topics.imu: your own, or lidar_imu if the lidar has one built in.
# Give both mounts on /tf_static or in mounts.
topics:
  points: lidar_points
