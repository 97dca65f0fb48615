# An Ouster with its built-in IMU, under ouster-ros. The driver puts both mounts on /tf_static: record that too.
# They are in os_sensor. If nothing ties that frame to base_link, set frames.body to os_sensor.
topics:
  imu: ouster/imu
  points: ouster/points
