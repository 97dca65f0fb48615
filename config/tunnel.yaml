# For `trn-nav simulate tunnel`: a known start, since bare walls do not show the speed.
world:
  gravity: 9.80665
initial:
  position: [0.0, 0.0, 1.0]
  orientation: [0.0, 0.0, 0.0, 1.0]
  velocity: [14.0, 0.0, 0.0]
