# For `trn-nav simulate rendezvous`: a spinning spacecraft in low orbit, with both lever arms estimated.
rendezvous:
  altitude: 420000.0
  spin: 0.05
  centre: [-3.5, 0.0, 0.2]
  centre_sigma: 0.3
map:
  path: rendezvous.obj
  sigma: 0.0
  noise: 1.0e-04  # the simulated target is built just as it is drawn
calibration:
  mount: true
  position_sigma: 0.05
  rotation_sigma: 0.002
initial:
  position: [11.418904, 8.150234, 2.75]
  orientation: [0.0, 0.0, 0.950076, -0.312019]
  velocity: [0.283188, -0.813864, -0.02125]
  position_sigma: 0.1
  orientation_sigma: 0.005
  velocity_sigma: 0.02
imu:
  gyro_noise: 5.0e-06
  accel_noise: 5.0e-05
  gyro_bias_sigma: 5.0e-06
  accel_bias_sigma: 5.0e-04
  gyro_bias_walk: 1.0e-08
  accel_bias_walk: 1.0e-06
