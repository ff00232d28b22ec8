# Lee, Koo and Edgar (2000), Example 1. With 0 < delta < 2.5 the bound has a solution however
# wide the range is; the paper gives no range and no figures.
method: guaranteed-cost
title: Two equal lags, one of them uncertain
parameters:
  q: {range: [-5, 5]}
plant:
  A: [[-1.25, 0], [0, -1.25 + q]]
  B: [[1], [1]]
cost: {Q: 1, R: 1}
bound: kosmidou-bertrand
delta: 1
