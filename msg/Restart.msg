# Every node begins again. Internal: it follows a jump of the clock, or a call to reset or set_pose.

builtin_interfaces/Time stamp  # where the new run begins
builtin_interfaces/Time until  # where the old one ended
string initial                 # the `initial` parameters of the new run, as JSON; empty for the configured ones
