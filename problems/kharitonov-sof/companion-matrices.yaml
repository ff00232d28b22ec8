# The structure of Bernstein and Haddad's Section II, with numbers of our own: ranges in the last
# row of A, inputs that enter through that row, and any C. The gain is a 2 x 2 matrix.
method: kharitonov-sof
title: Two actuators and two sensors on an unstable plant
parameters:
  a0: {range: [-2, -1]}
  a1: {range: [-0.5, 1]}
  a2: {nominal: 3, percent: 20}
plant:
  A: [[0, 1, 0], [0, 0, 1], [-a0, -a1, -a2]]
  B: [[0, 0], [0, 0], [1, 0.5]]
  C: [[1, 0, 0], [0, 1, 0]]
cost: {Q: 1, R: [[1, 0], [0, 2]]}
