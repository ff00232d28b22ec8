# Lee, Koo and Edgar, Example 3, with the nonlinear law of equation (23).
# `linear` adds the law of (6) for |x1| <= 1. Figure 1 is --set bound=general --plot.
method: guaranteed-cost
title: Van der Pol oscillator
parameters:
  q: {range: [-1, 1]}
plant:
  states: [x1, x2]
  inputs: [u]
  dynamics: [x2, -x1 + x2 - q*x1^2*x2 + u]
cost: {state: x1^2, R: 1}
delta: 0.5
degree: 6
linear: {region: {x1: 1}, bound: kosmidou-bertrand, delta: 0.6}
