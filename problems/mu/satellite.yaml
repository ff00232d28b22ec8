# The satellite of the margin examples, with its two real parameters as real blocks.
# 1/mu is the factor by which the ranges can grow: compare `box` in problems/margin/satellite.yaml.
method: mu
title: Satellite with a flexible boom
parameters:
  k: {range: [0.09, 0.4]}
  d: {range: [0.0037933, 0.0400013]}
plant: (s^2 + d*s + k)/(s^2*(s^2 + 2*d*s + 2*k))
controller: (2*s+1)/(0.2*s+1)
mu_max: 1
