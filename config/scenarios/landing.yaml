# The demo: the last minute of a lunar landing. The lander starts 300 m from where it believes that it is.
# Four beams match the ground's profile with the map, and a lidar refines that for the last 300 m.
format_version: 1
planet: moon
origin: [26.0, 312.5, -1200.0]
trajectory:
  waypoints:
    - {time: 0, position: [-900, -330, 800], velocity: [30, 2, -16]}
    - {time: 30, position: [-220, -150, 300], velocity: [15, 8.5, -15]}
    - {time: 60, position: [0, 0, 2], velocity: [0, 0, -0.7]}
  sway: 1.0
ground:
  maps: {spacing: 2, noise: 0.15, along_track: 900}
  shift: 0.4
  warp: 0.2
sensors:
  imu: {grade: tactical, rate: 50, mount: {position: [0.3, -0.2, 0.4], rpy: [2, -3, 120]}}
  star_tracker: {rate: 1, altitude: [200, .inf]}
  beams: {rate: 2, altitude: [0, 700], mount: {position: [0.6, -0.2, -0.8]}}
  lidar: {rate: 2, altitude: [0, 300], mount: {position: [0.8, 0.1, -0.6]}}
start: {offset: 300, position_sigma: 150, velocity_sigma: 0.5}
