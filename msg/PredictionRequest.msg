# Registration asks the estimator how a sensor moved during a scan.
# Internal: it is repeated until a Prediction with the same stamp answers it.

builtin_interfaces/Time stamp  # the instant whose pose will be measured
string frame                   # the sensor's
builtin_interfaces/Time start  # the span of the path that is wanted
builtin_interfaces/Time end
int64 map_id                   # the local map in whose frame the answer is wanted
builtin_interfaces/Time after  # answer once the Registration or StartHint with this stamp is in; 0 for at once
bool inertial                  # dead reckoning from the filter's oldest state, for finding the start
