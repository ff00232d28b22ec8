method: guaranteed-cost
title: A mass on a spring of uncertain stiffness and damping
parameters:
  k: {range: [0.5, 2]}
  c: {range: [-0.1, 0.3]}
plant:
  A: [[0, 1], [-k, -c]]
  B: [[0], [1]]
cost: {Q: 1, R: 1}
