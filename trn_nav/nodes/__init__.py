"""The ROS 2 nodes. `graph`, `environment` and `processes` import no ROS; the rest do."""
