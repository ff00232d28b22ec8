method: mu
title: A motor with uncertain inertia and unmodelled fast dynamics
parameters:
  J: {nominal: 1, percent: 30}
plant: 1/(J*s + 0.5)
uncertainty:
  - {type: input, weight: (0.05*s+0.1)/(0.025*s+1)}
weights: {S: (0.4*s+0.5)/(s+0.001)}
controller: (3*s+2)/s
mu_max: 1
