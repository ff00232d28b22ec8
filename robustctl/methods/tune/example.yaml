# Tune the controller that you must implement, for the worst plant, and prove it.
method: tune
title: A PI for a motor with uncertain inertia
parameters:
  J: {nominal: 1, percent: 30}
plant: 1/((J*s + 0.5)*(0.05*s + 1))
tunable:                              # or a ready-made one: `structure: pid`, `static`, {order: 2}
  kp: {range: [0, 20]}
  ki: {}
controller: kp + ki/s                 # u = -K y
weights: {S: (0.5*s + 2)/s}           # minimise the worst-case weighted gain
limits: {S: 1.4, KS: 10}              # hard limits on these peaks, for every plant
margins: {phase: 45 deg}
restarts: 1                           # more starts find more local optima
figures: demands                      # `all` adds the step responses and the other figures
