# What the first scans say is wrong with an inertial Prediction, in its axes.
# Internal: it starts the estimator in motion.

builtin_interfaces/Time stamp  # the prediction's
float64[3] velocity_error      # m/s, to add to the velocity at the head of its path
float64[3] gravity_error       # m/s^2, to add to gravity
