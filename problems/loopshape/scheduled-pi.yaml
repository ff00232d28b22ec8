# A PI controller for the level of a conical tank, whose gain and lag grow with the level h.
# Its gains are quadratic in h, and the loop is proven for every fixed h in the range.
method: loopshape
title: A conical tank, scheduled on its level
parameters:
  h: [0.5, 1.5]
plant: 2/((10*h^2*s + 1/h)*(s + 1)^2)
structure: pi
schedule: {variable: h, degree: 2}
limits: {S: 1.5}
