# The satellite of Biernacki, Hwang and Bhattacharyya, Section VIII, redesigned as in Section VII.
# No static gain has a radius above 0.0219, the nominal damping. One pole and one zero give 0.218.
method: margin
title: Satellite with a flexible boom, redesigned
parameters:
  k: {nominal: 0.245, range: [0.09, 0.4]}
  d: {nominal: 0.0218973, range: [0.0037933, 0.0400013]}
plant: {tf: (s^2 + d*s + k)/(s^2*(s^2 + 2*d*s + 2*k))}
controller: 1
robustify: {order: 1}
