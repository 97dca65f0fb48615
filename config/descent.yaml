# For `trn-nav simulate descent`: a lunar lander with a known start and a tactical-grade IMU.
world:
  gravity: 1.625
initial:
  position: [-180.0, -40.0, 500.0]
  orientation: [0.0, -0.049979, 0.0, 0.99875]
  velocity: [8.0, 1.0, -20.0]
  orientation_sigma: 0.0005
imu:
  gyro_noise: 2.0e-5
  accel_noise: 3.5e-4
  gyro_bias_sigma: 5.0e-6
  accel_bias_sigma: 3.0e-3
  gyro_bias_walk: 1.0e-7
  accel_bias_walk: 1.0e-5
