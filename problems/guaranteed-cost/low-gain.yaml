# The slope of A is symmetric and the range is narrow, so Theorem 8 bounds Chang and Peng's P.
# The slope has rank two and there is one input, so even a free input leaves a cost, and alpha_1
# has the finite limit of Corollary 1.
method: guaranteed-cost
title: Two lags with an uncertain coupling
parameters:
  q: {range: [-0.1, 0.1]}
plant:
  A: [[-1, q], [q, -2]]
  B: [[1], [0]]
cost: {Q: 1, R: 1}
bound: chang-peng
