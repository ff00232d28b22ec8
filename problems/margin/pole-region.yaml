# The poles must decay at 0.5 /s or faster, be damped by 0.4 or more, and stay below 10 rad/s.
method: margin
title: A mass on a spring under PID control, with its poles held in a region
parameters:
  m: {nominal: 1, percent: 10, weight: 0.1}
  k: {nominal: 4, percent: 20, weight: 0.8}
plant: 1/(m*s^2 + 0.5*s + k)
controller: 12 + 16/s + 6*s
norm: inf
region: {decay: 0.5, damping: 0.4, disc: 10}
