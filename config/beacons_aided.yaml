# For `trn-nav simulate beacons_aided`: the start of beacons.yaml, and a magnetometer.
estimator: variational
world:
  gravity: 9.80665
initial:
  position: [0.0, 0.0, 0.0]
  orientation: [0.0, 0.0, 0.0, 1.0]
  velocity: [2.05, 0.64, 1.29]
  # The sigmas, and the IMU's figures below, matter only with estimator=mekf.
  position_sigma: 3.0
  orientation_sigma: 1.0
  velocity_sigma: 2.0
variational:
  initial_rate: [0.1, 0.45, 0.05]
landmarks:
  path: beacons.csv
  position_sigma: 0.02
imu:
  gyro_noise: 2.0e-4
  accel_noise: 1.5e-3
  gyro_bias_sigma: 2.0e-3
  accel_bias_sigma: 0.03
  gyro_bias_walk: 2.0e-5
  accel_bias_walk: 3.0e-4
topics:
  magnetometer: /magnetic_field
