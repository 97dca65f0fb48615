# For `trn-nav simulate lander`: three beams over a rotating Moon, with Aitken's wide start.
world:
  planet: moon
  latitude: 26.0
initial:
  position: [0.0, 0.0, 337.0]
  orientation: [0.046637, -0.112593, 0.379831, 0.916993]
  velocity: [14.354268, 14.354268, 0.0]
  position_sigma: 100.0
  orientation_sigma: 0.08727
  heading_sigma: 0.05236
  velocity_sigma: 5.0
imu:
  increments: true
  gyro_noise: 3.162e-7
  accel_noise: 3.162e-4
  gyro_bias_sigma: 4.848e-6
  accel_bias_sigma: 0.01
  gyro_bias_walk: 3.162e-9
  accel_bias_walk: 3.162e-6
beams:
  range_sigma: 0.1
  rate_sigma: 0.1
  ground_height: 0.0
  ground_sigma: 0.0  # an exact plane, as in the paper. Leave this out over real ground.
