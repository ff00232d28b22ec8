# Without weights, the limits are used up to reject a load disturbance.
method: tune
title: A PI for a process with dead time, at three operating points
plants:
  - exp(-s)/(5*s + 1)
  - 1.3*exp(-0.8*s)/(6*s + 1)
  - 0.8*exp(-1.3*s)/(4*s + 1)
structure: pi
limits: {S: 1.4}
margins: {gain: 6 dB, phase: 45 deg}
restarts: 1
figures: demands
