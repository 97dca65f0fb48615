# An Ouster with its built-in IMU, under ouster-ros. The driver puts both mounts on /tf_static: record that too.
topics:
  imu: ouster/imu
  points: ouster/points
