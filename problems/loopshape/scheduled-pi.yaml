# A PI controller for the level of a conical tank, which was identified at four levels h, in metres.
# Each gain is quadratic in h. The guarantee is for these four plants, with h held fixed.
method: loopshape
title: A conical tank, scheduled on its level
plants:
  - {tf: 1.4/((12*s + 1)*(s + 1)^2), at: 0.5}
  - {tf: 1.7/((33*s + 1)*(s + 1)^2), at: 0.75}
  - {tf: 2.0/((68*s + 1)*(s + 1)^2), at: 1}
  - {tf: 2.4/((187*s + 1)*(s + 1)^2), at: 1.5}
structure: pi
schedule: {variable: h, degree: 2}
desired_loop: 0.2/(s*(s + 1)^2)
limits: {S: 1.4}
