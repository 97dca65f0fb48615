# Range and range rate along fixed beams that leave the frame's origin. Every array has one entry for each beam.

std_msgs/Header header              # frame_id is the sensor's frame
geometry_msgs/Vector3[] directions  # unit vectors in that frame
float64[] ranges                    # m
float64[] range_rates               # m/s, positive receding
bool[] range_valid
bool[] rate_valid
