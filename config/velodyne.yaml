# A Velodyne, under velodyne_pointcloud.
# The IMU is your own: name it in topics.imu, and give both mounts on /tf_static or in mounts.
topics:
  points: velodyne_points
