# A motor whose gain and poles were identified together, so that their errors are correlated.
# The rows of the covariance follow the order of `parameters`.
method: margin
title: Identified motor, with the covariance of its estimates
parameters:
  k: {nominal: 20}
  a: {nominal: 3}
covariance: [[9, 1.2], [1.2, 0.25]]   # standard deviations 3 and 0.5, correlation 0.8
plant: k/(s*(s + a)*(s + 10))
controller: 10
