# For `trn-nav simulate town_gnss`. The origin is that of its ground truth; a real drive needs none.
topics:
  gnss: /gnss/fix
  gnss_velocity: /gnss/fix_velocity
world:
  origin: [47.4, 8.5, 450.0]
