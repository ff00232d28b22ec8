# The lowest-order controller, starting from the given one, that keeps robust performance.
method: reduce
title: An unstable plant under PI control with three filter states
plant: 1/(s-1)
uncertainty:                          # relative error: 10% at low frequency, 200% at high
  - {type: input, weight: (0.05*s+0.1)/(0.025*s+1)}
weights: {S: (0.4*s+0.5)/(s+0.001)}   # performance: |weight * S| <= 1
controller: (5*s+3)/s * (s+9)/(s+10) * 200/(s+200) * 500/(s+500)   # u = -K y
mu_max: 1                             # or order: 2, for the best mu at that order
# To reduce a model by itself, give only `model`, with `order` or `error`.
