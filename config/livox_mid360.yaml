# A Livox Mid-360 with its built-in IMU. The driver reports in g, gives both sensors one frame and publishes no
# transform. The body is the lidar itself: on a robot, set frames.body and both mounts to where it sits.
topics:
  imu: livox/imu
  points: livox/lidar
frames:
  body: livox_frame
mounts:
  imu: [0.011, 0.02329, -0.04412, 0.0, 0.0, 0.0, 1.0]
  points: [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0]
imu:
  accel_unit: g
