# How far the estimate can be relied on.

uint8 INITIALISING=0  # no measurement has been fused yet
uint8 TRACKING=1      # every sensor is being fused
uint8 DEGRADED=2      # a sensor is missing, rejected or partly blind; the covariance says what that costs
uint8 LOST=3          # nothing has been fused for seconds, or the estimator's input is silent

builtin_interfaces/Time stamp  # by the node's clock
uint8 state
string reason                  # for people; empty while tracking
