# Lee, Koo and Edgar, Example 4. The uncertainty is unmatched, so equation (24) is used.
# `linear` adds the law of (6) for |x1| <= 1, and --plot draws Figure 2.
method: guaranteed-cost
title: Glad's system
parameters:
  q: {range: [-1, 1]}
plant:
  states: [x1, x2]
  inputs: [u]
  dynamics: [x2 + q*x1^2, -x2 + u]
cost: {state: x1^2, R: 1}
delta: 2
degree: 4
linear: {region: {x1: 1}, bound: kosmidou-bertrand, delta: 1}
