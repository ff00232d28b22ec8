# The masses and the length enter through E, so x' is rational in them. The proof is for a
# polytope that encloses every such plant. The states are x, the angle, and their rates.
method: guaranteed-cost
title: An inverted pendulum on a cart, with uncertain masses and length
parameters:
  M: {range: [0.9, 1.1]}
  m: {range: [0.15, 0.25]}
  l: {range: [0.45, 0.55]}
plant:
  E: [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, M + m, m*l], [0, 0, m*l, 0.006 + m*l^2]]
  A: [[0, 0, 1, 0], [0, 0, 0, 1], [0, 0, -0.1, 0], [0, 9.81*m*l, 0, 0]]
  B: [[0], [0], [1], [0]]
cost: {Q: 1, R: 1}
