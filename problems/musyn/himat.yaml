# The pitch axis of the HIMAT aircraft, with uncertainty at its two actuators.
# D-K iteration alone needs over 20 states; three are enough for robust performance.
method: musyn
title: HIMAT with input uncertainty
plant:
  A: [[-0.0226, -36.6, -18.9, -32.1], [0, -1.9, 0.983, 0], [0.0123, -11.7, -2.63, 0], [0, 0, 1, 0]]
  B: [[0, 0], [-0.414, 0], [-77.8, 22.4], [0, 0]]
  C: [[0, 57.3, 0, 0], [0, 0, 0, 57.3]]
uncertainty:
  - {type: input, weight: 50*(s+100)/(s+10000)}
weights: {S: 0.5*(s+3)/(s+0.03)}
mu_max: 1
