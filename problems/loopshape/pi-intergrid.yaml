# The paper's problem (29), for which it has no example: a loop with an integrator.
# The desired loop is too fast for |S| <= 1.4, so the bound shapes the design.
method: loopshape
title: PI controller for three lags, guaranteed between the samples
plant: 1/(s+1)^3
frequencies: {from: 0, to: 20, points: 4001, spacing: linear}
structure:
  basis: [1, 1/s]  # kp, ki
desired_loop: 0.4/(s*(s+1))
weights: {S: 1/1.4}
intergrid: {M: 1, beta: 1.3}  # bounds the impulse response of s L
