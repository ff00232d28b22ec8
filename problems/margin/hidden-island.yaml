# Every corner and edge of the ranges is stable, but a small disc about a = b = 1 is not.
# Expected status: failed
method: margin
title: An unstable island inside the ranges
parameters:
  a: {range: [0.3, 2.5]}
  b: {range: [0, 1.7]}
polynomial: s^3 + (a + b + 1)*s^2 + (a + b + 3)*s + 1.01 + 6*a + 6*b + 2*a*b
