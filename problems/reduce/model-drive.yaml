# A model by itself. The integrator and the dead time are kept, and the weak modes go.
method: reduce
title: A flexible drive, from current to position
model:
  tf: >-
    2000/(s+2000) * (50/(s*(s+2)) + 30/(s^2+1.2*s+900)
    - 8/(s^2+4*s+14400) + 5/(s^2+12*s+160000))
  delay: 2 ms
error: 0.02   # in the model's own units; or order: 4
