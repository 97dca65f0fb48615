"""The list of nodes, which the launch files and `trn-nav up` both read."""

# In the order that records flow. Each is the module of that name in this package, with a `create()`.
NODES = ("imu_ingest", "registration", "mekf")

# What plays a bag into them, under `ros2 launch`.
PLAYER = "player"
