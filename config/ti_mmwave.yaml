# A hand-held TI mmWave radar, as in the demo bag of Christopher Doer's `reve`: its clouds have no stamps and
# no frame. For another rig, change the mount and the delay.
mounts:
  points: [0.03, 0.03, -0.06, 0.918681, -0.386947, -0.071757, -0.033880]
clock:
  points: arrival
  points_offset: -0.024
