# A Hesai, under HesaiLidar_ROS_2.0.
# The IMU is your own: name it in topics.imu, and give both mounts on /tf_static or in mounts.
topics:
  points: lidar_points
