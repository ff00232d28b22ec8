# For q >= 1 the first state is not stable, and the input has no way to it.
# Expected status: failed
method: guaranteed-cost
title: A mode out of reach
parameters:
  q: {range: [-2, 2]}
plant:
  A: [[-1 + q, 0], [0, 1]]
  B: [[0], [1]]
cost: {Q: 1, R: 1}
