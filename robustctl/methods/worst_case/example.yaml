# How bad can this loop get, over all frequencies and all of its uncertainty?
method: worst-case
title: A motor with uncertain inertia and unmodelled fast dynamics
parameters:
  J: {nominal: 1, percent: 30}
plant: 1/(J*s + 0.5)
uncertainty:                          # relative error: 10% at low frequency, 200% at high
  - {type: input, weight: (0.05*s+0.1)/(0.025*s+1)}
controller: (3*s+2)/s                 # u = -K y; or a design: {file: out/result.json}
limits: {S: 1.4, T: 2 dB}             # fail if any plant exceeds these peaks
