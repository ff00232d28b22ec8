# The loop gain may fall to 0 or rise to 2.7928, so its range can grow by a factor of 2.
method: margin
title: A sampled position servo with an uncertain gain
parameters:
  g: {nominal: 1, percent: 50}
plant: {tf: 2*g/(s*(s + 1)*(s + 2)), zoh: 0.05}
controller: 1
