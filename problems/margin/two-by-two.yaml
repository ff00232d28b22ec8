# The entries divide by m, and the determinant multiplies parameters, so the margins are brackets.
method: margin
title: A state-space loop with two inputs and two outputs
parameters:
  m: {nominal: 2, percent: 20}
  a: {nominal: 1, percent: 30}
plant:
  A: [[a, 1], [-2/m, -1/m]]
  B: [[1, 0], [0, 1/m]]
controller: {tf: [[2, 0], [0, 1 + 1/s]]}
