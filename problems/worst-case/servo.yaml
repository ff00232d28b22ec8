# Sign off a speed loop: limits on proven peaks, and a requirement on the searched overshoot.
method: worst-case
title: A DC servo whose winding and friction are known roughly
parameters:
  R: {nominal: 2, percent: 20}        # ohm
  b: {nominal: 0.2, percent: 30}      # N m s
plant: 0.015/((0.5*s + R)*(0.02*s + b) + 0.015^2)
controller: 60*(0.233*s + 1)/s
limits: {S: 6 dB}
require:
  disk.outputs.phase_margin_deg: ">= 35 deg"
  step.reference.overshoot.worst: "<= 25%"
