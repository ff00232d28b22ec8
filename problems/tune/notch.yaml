# A lead and a notch whose frequency and depth are free, for a mass with an uncertain resonance.
method: tune
title: A positioning stage with a notch
parameters:
  w0: {nominal: 30, percent: 3}
plant: 1/(s*(s + 1)) * w0^2/(s^2 + 0.04*w0*s + w0^2)
tunable:
  k: {}
  a: {}
  b: {range: [5, 100]}
  w: {start: 30, range: [15, 60]}
  depth: {range: [0.01, 1]}
controller: k*(s + a)/(s + b) * (s^2 + depth*w*s + w^2)/(s^2 + w*s + w^2)
weights: {S: (0.5*s + 3)/(s + 0.03), KS: 0.003}
restarts: 1
figures: demands
