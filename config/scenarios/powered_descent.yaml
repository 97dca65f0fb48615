# From a low lunar orbit to the ground: 15 km up at 1.7 km/s, and 1 km from where the lander thinks it is.
# docs/landing.md walks through it.
format_version: 1
planet: moon
origin: [26.0, 312.5, -1200.0]  # the landing site
trajectory:  # With no attitudes given, the body's z follows the thrust.
  waypoints:
    - {time: 0, over: [-406000, 0, 15000], velocity: [1700, 0, -5]}
    - {time: 450, over: [-3600, 0, 2400], velocity: [90, 0, -38]}
    - {time: 520, over: [-170, 0, 400], velocity: [9, 0, -19]}
    - {time: 560, position: [0, 0, 3], velocity: [0, 0, -0.8]}
  sway: 0.5
ground:
  maps: {spacing: 5, noise: 0.3, around_site: 4500}
  shift: 0.8
  warp: 0.3
sensors:
  imu: {grade: tactical, rate: 10, increments: true, mount: {position: [0.2, 0.1, 0.3]}}
  star_tracker: {rate: 0.5, altitude: [2000, .inf], mount: {position: [-0.4, 0.3, 0.9], rpy: [35, 0, 60]}}
  beams:
    rate: 1
    altitude: [0, 2600]
    max_speed: 45  # Past it they read garbage and call it valid. The filter is not told.
    beyond: garbage
    mount: {position: [0.6, -0.2, -0.8], rpy: [0, 20, 0]}
  lidar: {rows: 32, columns: 32, field: 40, rate: 1, max_range: 4000, altitude: [0, 2000]}
flaws: 1
start: {offset: 1000, position_sigma: 600, velocity_sigma: 0.5, orientation_sigma: 0.001}
