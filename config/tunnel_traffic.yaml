# For `trn-nav simulate tunnel_traffic`: the start of `tunnel`, among lorries that keep pace.
world:
  gravity: 9.80665
initial:
  position: [0.0, 0.0, 1.0]
  orientation: [0.0, 0.0, 0.0, 1.0]
  velocity: [14.0, 0.0, 0.0]
