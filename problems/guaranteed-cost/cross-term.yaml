# The cost is x'x + u'u + (x1 + u1)^2, whose square gives N. The time constant enters three
# entries as the one coordinate 1/tau. With two inputs and a slope of rank one, the system of
# Corollary 2 is not square; it is of minimum phase, so any range of 1/tau can be stabilised.
method: guaranteed-cost
title: Three tanks and two pumps, with an uncertain time constant
parameters:
  tau: {range: [1, 4]}
plant:
  A: [[-1/tau, 0, 0], [0.7/tau, -0.5, 0], [0.3/tau, 0.5, -0.2]]
  B: [[1, 0], [0, 0], [0, 1]]
cost:
  Q: diag([2, 1, 1])
  R: diag([2, 1])
  N: [[1, 0], [0, 0], [0, 0]]
bound: petersen-hollot
