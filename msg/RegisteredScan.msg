# A thinned, deskewed scan together with where it was taken.
# Internal: maps are built from it. Viewers use the PointCloud2 on trn_nav/scan.

uint8 POINTS_COLUMNS=3

std_msgs/Header header   # frame_id is the world frame
string frame             # the sensor's
geometry_msgs/Pose pose  # the sensor in the world
float32[] points         # m, rows of x, y, z in the sensor's frame
bool keyframe
float64[36] covariance   # of the pose, before this scan was fused
