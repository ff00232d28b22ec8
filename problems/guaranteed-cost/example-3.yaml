# Lee, Koo and Edgar (2000), Example 3: q stands for q x1^2 while |x1| <= 1. Published gains:
#   chang-peng                       0.42957  4.2044
#   petersen-hollot, delta 0.2       0.42705  4.2300
#   kosmidou-bertrand, delta 0.6     2.0547   5.0762
method: guaranteed-cost
title: Van der Pol oscillator for |x1| <= 1
parameters:
  q: {range: [-1, 1]}
plant:
  A: [[0, 1], [-1, 1 - q]]
  B: [[0], [1]]
cost: {Q: [[1, 0], [0, 0]], R: 1}
