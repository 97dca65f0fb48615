# For `trn-nav simulate sortie`: a drone with visual odometry, a barometer and a magnetometer.
topics:
  odometry: /odometry
  barometer: /pressure
  magnetometer: /magnetic_field
magnetometer:
  declination: 7.0
