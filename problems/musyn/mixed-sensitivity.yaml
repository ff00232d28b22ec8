# Without uncertainty, mu is the H-infinity norm of the stacked weighted functions.
# With neither order nor mu_max, the report has the least norm found at each order.
method: musyn
title: A plant with a zero in the right half-plane
plant: (1-s)/((s+1)*(s+2))
weights:
  S: (0.5*s+0.3)/(s+0.003)
  T: (s+0.1)/(0.01*s+2)
  KS: 0.1
