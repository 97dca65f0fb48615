"""Recordings: ROS 1 bags and rosbag2, without ROS."""
