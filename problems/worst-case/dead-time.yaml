# The dead time is exact, in the bounds and in the step responses.
method: worst-case
title: A process with an uncertain transport delay, under PI control
parameters:
  L: {nominal: 1, percent: 30}
plant: 2*exp(-L*s)/(5*s + 1)
controller: {pid: {Kp: 1, Ti: 5}}
require:
  step.load.settling_time.worst: "<= 30 s"
