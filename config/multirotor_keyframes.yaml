# For `trn-nav simulate multirotor_keyframes`: Koch's odometry, relative to its own keyframes.
initial:
  position: [0.0, 0.0, 1.25]
  orientation: [-0.003885, 0.008043, -0.434913, 0.900428]
  velocity: [0.8, 0.0, 0.2]
  position_sigma: 0.01
  orientation_sigma: 0.02
  velocity_sigma: 0.1
topics:
  odometry: /odometry
  altimeter: /altimeter
world:
  gravity: 9.80665
drag:
  enabled: true
  noise: 0.005
altimeter:
  sigma: 0.01
  roughness: 0.0
  slope_sigma: 0.0
odometry:
  relative_to: keyframe
  position_sigma: 0.02
  orientation_sigma: 0.01
  turn_drift: 0.0
  scale_sigma: 0.0
imu:
  gyro_noise: 0.005814
  accel_noise: 0.05143
  gyro_bias_sigma: 0.01
  accel_bias_sigma: 0.1
  gyro_bias_walk: 0.0001
  accel_bias_walk: 0.001
