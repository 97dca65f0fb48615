"""Navigation without GPS: IMU and lidar in, pose and an honest covariance out."""

__version__ = "0.1.0"
