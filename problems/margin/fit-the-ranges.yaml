# Section VII's stated purpose: redesign until the declared ranges fit, here with two inputs and
# two outputs. The given gains hold only part of the ranges, and a cross gain is what they lack.
method: margin
title: Coupled reactors, redesigned until their ranges fit
parameters:
  a: {nominal: 1, range: [0, 2]}
  c: {nominal: 2, percent: 50}
plant:
  A: [[a, c], [1, -1]]
  B: [[1, 0], [0, 1]]
  C: [[1, 0], [0, 1]]
controller: {tf: [[2.5, 0], [0, 1]]}
robustify: {goal: ranges, order: 1, max_gain: 2.6}
