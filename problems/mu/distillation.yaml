# Skogestad's distillation column under the inverse-based controller. It has nominal performance
# and robust stability, and yet misses robust performance: the published peak of mu is 5.78.
# Expected status: failed
method: mu
title: Distillation column with an inverse-based controller
plant:
  tf:
    - [87.8/(75*s+1), -86.4/(75*s+1)]
    - [108.2/(75*s+1), -109.6/(75*s+1)]
uncertainty:
  - {type: input, weight: (s+0.2)/(0.5*s+1), structure: diagonal}
weights: {S: (0.5*s+0.05)/(s+1e-6)}
constants: {k: 0.7/(87.8*109.6 - 86.4*108.2)}
controller:
  tf:
    - [109.6*k*(75*s+1)/s, -86.4*k*(75*s+1)/s]
    - [108.2*k*(75*s+1)/s, -87.8*k*(75*s+1)/s]
mu_max: 1
