# Section VIII again, with the weights (1, 0.07). The crossing distance is the paper's 0.3128186,
# and Theorem 6.2 gives its epsilon = 0.1608, which is ellipsoid_box times the half-width 0.155.
# The radius is only 0.245: the paper's ellipse reaches past k = 0.
method: margin
title: Satellite, weighted ellipsoid
parameters:
  k: {nominal: 0.245, range: [0.09, 0.4]}
  d: {nominal: 0.0218973, range: [0.0037933, 0.0400013], weight: 0.07}
plant: (s^2 + d*s + k)/(s^2*(s^2 + 2*d*s + 2*k))
controller: 1
