# Lee, Koo and Edgar (2000), Example 4: q x1 stands for q x1^2 while |x1| <= 1.
# The published gain is (6.36, 3.1014).
method: guaranteed-cost
title: Glad's system for |x1| <= 1
parameters:
  q: {range: [-1, 1]}
plant:
  A: [[q, 1], [0, -1]]
  B: [[0], [1]]
cost: {Q: [[1, 0], [0, 0]], R: 1}
bound: kosmidou-bertrand
delta: 1
