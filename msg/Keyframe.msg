# A keyframe reset that late data can no longer change: a node of a pose graph, and the edge that leads to it.
# Covariances are 6x6 and row-major: translation, then rotation about the fixed axes of the pose's parent.

std_msgs/Header header       # frame_id is the world frame
int64 index                  # counts up from 0, which is the start and has no edge
geometry_msgs/Pose pose      # the body in the world
float64[36] covariance
geometry_msgs/Pose edge      # this keyframe's body in the body of keyframe index - 1
float64[36] edge_covariance
