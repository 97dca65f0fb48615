# For `trn-nav simulate velocimeter`: mapped markers, with the wide start of Adams, Peck and Majji.
world:
  gravity: 9.80665
initial:
  position: [-1.5, 0.0, 5.0]
  orientation: [0.0, 0.0, 0.0, 1.0]
  velocity: [0.5, 0.188496, 0.15708]
  position_sigma: 1.0
  orientation_sigma: 0.4363
  velocity_sigma: 0.75
imu:
  gyro_noise: 6.0e-5
  accel_noise: 1.4e-3
  gyro_bias_sigma: 0.25
  accel_bias_sigma: 0.5
  gyro_bias_walk: 1.0e-5
  accel_bias_walk: 1.0e-4
landmarks:
  path: velocimeter_landmarks.csv
registration:
  enabled: false  # as in the paper's best variant. A campaign also flies it with registration.
