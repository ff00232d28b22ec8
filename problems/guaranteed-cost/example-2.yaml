# Lee, Koo and Edgar (2000), Example 2. Some delta gives a solution however wide the range is.
# The paper prints B = (1, 1)', but its argument needs (0, 1)'.
method: guaranteed-cost
title: An oscillator of very uncertain damping
parameters:
  q: {range: [-10, 10]}
plant:
  A: [[0, 1], [-1, 1 + q]]
  B: [[0], [1]]
cost: {Q: [[1, 0], [0, 0]], R: 1}
bound: kosmidou-bertrand
