# The paper draws the sphere of a robustified first-order controller, but gives no coefficients.
# This one reaches a radius of about 0.218, ten times that of a static gain.
method: margin
title: Satellite, first-order controller
parameters:
  k: {nominal: 0.245, range: [0.09, 0.4]}
  d: {nominal: 0.0218973, range: [0.0037933, 0.0400013]}
plant: (s^2 + d*s + k)/(s^2*(s^2 + 2*d*s + 2*k))
controller: (1.2195*s + 0.13198)/(s + 1.6873)
