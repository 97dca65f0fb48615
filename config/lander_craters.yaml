# For `trn-nav simulate lander_craters`: four beams over craters, with no map, from a known start.
world:
  planet: moon
  latitude: 26.0
initial:
  position: [0.0, 0.0, 337.0]
  orientation: [0.046637, -0.112593, 0.379831, 0.916993]
  velocity: [14.354268, 14.354268, 0.0]
imu:
  increments: true
  gyro_noise: 3.162e-7
  accel_noise: 3.162e-4
  gyro_bias_sigma: 4.848e-6
  accel_bias_sigma: 0.01
  gyro_bias_walk: 3.162e-9
  accel_bias_walk: 3.162e-6
